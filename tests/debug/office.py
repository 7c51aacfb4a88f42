"""Graphs for the debugging tools' tests: one to reason about, and one that takes many steps."""

from functools import cache

from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.shard import Shard
from p2pmatch.query.document import parse_query
from tests.match.cases import build

ROWS = [
    {"id": "ann", "label": "Person", "age": "40"},
    {"id": "bob", "label": "Person", "age": "45"},
    {"id": "dee", "label": "Person", "age": "20"},
    {"id": "acme", "label": "Firm"},
    {"id": "bolt", "label": "Firm"},
]
EDGES = [
    {"source": "ann", "target": "acme", "label": "works"},
    {"source": "bob", "target": "acme", "label": "works"},
    {"source": "ann", "target": "bolt", "label": "owns"},
]


def office():
    return Shard((build(ROWS, EDGES),))


@cache
def planted():
    """Four shards and a query."""
    made = plant(PlantOptions(nodes=3000, shards=4, seed=1))
    return list(made.shards), parse_query(made.queries["pattern-1"])
