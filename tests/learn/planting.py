"""Graphs with noisy copies of known patterns, and how well a learned pattern recovers one."""

import asyncio
from dataclasses import dataclass, field

import networkx as nx
import numpy as np

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.learn.model import LearnOptions
from p2pmatch.jobs.learn.originator import learn
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.document import parse_query
from p2pmatch.query.model import Equals
from p2pmatch.sim import run_on
from tests.match.running import match_here

PATH = ((0, 1), (1, 2), (2, 3))
TREE = ((0, 1), (0, 2), (2, 3), (4, 2), (4, 5))
LOOPS = ((0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 2))
LADDER = (*PATH, (3, 0), (1, 4), (4, 5), (5, 2), (5, 6), (6, 7), (7, 8), (8, 6), (3, 9), (9, 8))
UNAIDED = LearnOptions(gather=False)


@dataclass
class Table:
    """Nodes or edges: a label each, and numbers from 0 to 100."""

    prefix: str
    kinds: int
    numbers: tuple[str, ...]
    rows: list[dict] = field(default_factory=list)

    def draw(self, random, low=0, high=100):
        values = random.uniform(low, high, len(self.numbers)).round(2).tolist()
        label = f"{self.prefix}{random.integers(self.kinds)}"
        return {"label": label, **dict(zip(self.numbers, values, strict=True))}


class Garden:
    """A random graph with hubs, in which copies of patterns are planted."""

    def __init__(self, nodes, seed, *, density=5, labels=(8, 4), numbers=("xy", "w"), noise=3.0):
        self.random, self.noise = np.random.default_rng(seed), noise
        self.nodes = Table("N", labels[0], tuple(numbers[0]))
        self.edges = Table("E", labels[1], tuple(numbers[1]))
        count = round(nodes * density)
        self.nodes.rows = [self.nodes.draw(self.random) for _ in range(nodes)]
        self.edges.rows = [self.edges.draw(self.random) for _ in range(count)]
        targets = self.random.permutation(nodes)[
            (nodes * self.random.random(count) ** 2).astype(int)
        ]
        sources = self.random.integers(nodes, size=count)
        self.ends = list(zip(sources.tolist(), targets.tolist(), strict=True))
        self._free = self.random.permutation(nodes).tolist()
        self.planted = []

    def design(self, shape):
        """A pattern of this shape with random values: its roles, and its links with their ends."""
        roles = [self.nodes.draw(self.random, 10, 90) for _ in range(1 + max(map(max, shape)))]
        return roles, [(a, b, self.edges.draw(self.random, 10, 90)) for a, b in shape]

    def plant(self, design, copies, *, flips=0.0):
        """`flips` is the chance that a label is drawn afresh. Returns each copy's nodes."""
        roles, links = design

        def noisy(table, model):
            row = table.draw(self.random)
            for name, value in model.items():
                if name != "label":
                    row[name] = round(value + self.random.normal(0, self.noise), 2)
                elif self.random.random() >= flips:
                    row[name] = value
            return row

        places = [[self._free.pop() for _ in roles] for _ in range(copies)]
        for copy in places:
            for node, role in zip(copy, roles, strict=True):
                self.nodes.rows[node] = noisy(self.nodes, role)
            self.ends += [(copy[a], copy[b]) for a, b, _ in links]
            self.edges.rows += [noisy(self.edges, model) for _, _, model in links]
        self.planted.append(Planted(_query(roles, links), [{f"v{n}" for n in c} for c in places]))
        return places

    def whole(self, *, undirected=False):
        return self.shards(1, undirected=undirected)[0]

    def shards(self, count, layout="scattered", *, undirected=False):
        """`scattered`, `overlapping` (each row on two shards) or `by-sensor` (cells apart)."""
        random = np.random.default_rng(0)
        names = list(dict.fromkeys(name for row in self.nodes.rows for name in row))
        homes = random.integers(count, size=(len(self.nodes.rows), len(names)))
        edge_homes = random.integers(count, size=len(self.ends))
        if layout != "by-sensor":
            homes[:] = homes[:, :1]
            edge_homes = homes[[source for source, _ in self.ends], 0]
        shards = []
        for shard in range(count):
            mine = [shard, (shard + 1) % count] if layout == "overlapping" else [shard]
            held, edges = np.isin(homes, mine), np.flatnonzero(np.isin(edge_homes, mine))
            nodes = np.flatnonzero(held.any(axis=1))
            builder = SegmentBuilder()
            cells = {
                name: [str(self.nodes.rows[n].get(name, "")) if held[n, at] else "" for n in nodes]
                for at, name in enumerate(names)
            }
            builder.add_rows([f"v{node}" for node in nodes], cells)
            ends = ([f"v{self.ends[edge][side]}" for edge in edges] for side in (0, 1))
            columns = self.edges.rows[0] if self.edges.rows else ()
            cells = {name: [str(self.edges.rows[e][name]) for e in edges] for name in columns}
            builder.add_edges(*ends, cells, undirected=undirected)
            shards.append(Shard((builder.build(),)))
        return shards


def _query(roles, links):
    def terms(model):
        return {k: v if k == "label" else {"near": v, "scale": 25} for k, v in model.items()}

    return parse_query(
        {
            "nodes": {f"q{number}": terms(role) for number, role in enumerate(roles)},
            "links": [
                {"source": f"q{a}", "target": f"q{b}", "where": terms(model)}
                for a, b, model in links
            ],
        }
    )


@dataclass
class Planted:
    query: object
    copies: list[set[str]]

    def error_of(self, learned, tolerance, *, directed=True):
        """The largest error in a value, if the query has this very shape and these very terms."""
        graphs = [_graph(query, directed) for query in (self.query, learned)]

        def close(one, other):
            return _error(one["terms"], other["terms"]) <= tolerance

        kind = nx.isomorphism.DiGraphMatcher if directed else nx.isomorphism.GraphMatcher
        places = next(kind(*graphs, close, close).isomorphisms_iter(), None)
        if places is None:
            return None
        pairs = [(graphs[0].nodes[n], graphs[1].nodes[places[n]]) for n in graphs[0]]
        pairs += [(graphs[0][a][b], graphs[1][places[a]][places[b]]) for a, b in graphs[0].edges]
        return max(_error(one["terms"], other["terms"]) for one, other in pairs)

    def among(self, patterns, tolerance=3.0, **how):
        """The learned pattern that recovers this one, or None."""
        found = (p for p in patterns if self.error_of(p.query, tolerance, **how) is not None)
        return next(found, None)

    def f_score(self, shard, pattern):
        """Of `match` with a learned query, asked for as many matches as it has instances."""
        listed = match_here(shard, pattern.query, MatchOptions(k=pattern.instances)).matches
        hits = sum(set(match.nodes.values()) in self.copies for match in listed)
        return 2 * hits / (len(listed) + len(self.copies))


def _graph(query, directed):
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from((at, {"terms": node.terms}) for at, node in enumerate(query.nodes))
    graph.add_edges_from((link.source, link.target, {"terms": link.terms}) for link in query.links)
    return graph


def _error(one, other):
    tests = [{term.name: term.test for term in terms} for terms in (one, other)]
    if tests[0].keys() != tests[1].keys():
        return np.inf
    pairs = [(test, tests[1][name]) for name, test in tests[0].items()]
    if any(a != b for a, b in pairs if isinstance(a, Equals)):
        return np.inf
    return max((abs(a.value - b.value) for a, b in pairs if not isinstance(a, Equals)), default=0)


def learn_here(shard, options=UNAIDED):
    async def main():
        async with local_endpoint(shard) as endpoint:
            return await learn(endpoint, options, Control())

    return asyncio.run(main())


def learn_on_peers(shards, options=UNAIDED, **network):
    return run_on(shards, lambda endpoint: learn(endpoint, options, Control()), **network)
