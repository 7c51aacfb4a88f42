"""Graphs with noisy copies of random patterns hidden in them, their queries and the ground truth.

A node has a label and the numbers x and y; an edge has a label and the number w. A copy has its
pattern's shape and labels exactly, and its numbers plus Gaussian noise. Copies share no node.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2pmatch.arrays import Floats, Ints, group_starts
from p2pmatch.errors import InputError
from p2pmatch.graph.background import (
    Background,
    PlantOptions,
    grid_width,
    make_background,
    neighbours,
)
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.numbering import steps
from p2pmatch.graph.packed import Packed
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.splitting import split, split_by_home
from p2pmatch.graph.strings import keys_of

__all__ = ["PlantOptions", "Planted", "plant"]

_NODE_LABELS, _EDGE_LABELS = 8, 4
_TERM_SCALE = 25
_SITE_DEGREES = 0.5


@dataclass(frozen=True)
class Planted:
    whole: Shard
    shards: list[Shard]
    queries: dict[str, dict[str, Any]]
    """By name, as JSON."""
    truth: dict[str, list[dict[str, str]]]
    """For each query its copies, as the id of each query node."""


@dataclass(frozen=True)
class _Things:
    """Nodes or edges: a label each, and a row of numbers."""

    labels: Ints
    numbers: Floats

    @classmethod
    def draw(cls, count: int, kinds: int, width: int, random: np.random.Generator) -> "_Things":
        return cls(random.integers(kinds, size=count), random.uniform(0, 100, (count, width)))

    def overwrite(self, places: Ints, model: "_Things", noise: Floats) -> None:
        self.labels[places], self.numbers[places] = model.labels, model.numbers.round(2) + noise

    def terms(self, at: int, prefix: str, names: str) -> dict[str, Any]:
        numbers = zip(names, self.numbers[at].round(2).tolist(), strict=True)
        near = {name: {"near": number, "scale": _TERM_SCALE} for name, number in numbers}
        return {"label": f"{prefix}{self.labels[at]}", **near}

    def columns(self, prefix: str, names: str) -> dict[str, tuple[Packed, Ints]]:
        labels = Packed.of([f"{prefix}{kind}" for kind in range(_NODE_LABELS)])
        numbers = {name: _decimals(self.numbers[:, at], 2) for at, name in enumerate(names)}
        return {"label": (labels, self.labels), **numbers}


def plant(options: PlantOptions) -> Planted:
    """The same options always give the same graph."""
    random = np.random.default_rng(options.seed)
    background = make_background(options, random)
    places = _places(background, options, random)
    shapes = [_shape(options.pattern_size, random) for _ in places]
    added = [at[:, links].reshape(-1, 2) for at, links in zip(places, shapes, strict=True)]
    ends = np.concatenate([*added, np.stack([background.source, background.target], axis=1)])
    nodes = _Things.draw(len(background.sites), _NODE_LABELS, 2, random)
    edges = _Things.draw(len(ends), _EDGE_LABELS, 1, random)
    queries, truth, first = {}, {}, 0
    for number, (at, links) in enumerate(zip(places, shapes, strict=True), 1):
        own_nodes = _Things.draw(options.pattern_size, _NODE_LABELS, 2, random)
        own_edges = _Things.draw(len(links), _EDGE_LABELS, 1, random)
        on = first + np.arange(len(at) * len(links)).reshape(len(at), len(links))
        first += on.size
        nodes.overwrite(at, own_nodes, random.normal(0, options.noise, (*at.shape, 2)))
        edges.overwrite(on, own_edges, random.normal(0, options.noise, (*on.shape, 1)))
        queries[f"pattern-{number}"] = _query(own_nodes, own_edges, links)
        truth[f"pattern-{number}"] = [
            {f"q{role}": f"v{node}" for role, node in enumerate(copy)} for copy in at.tolist()
        ]
    ids = Packed.of([f"v{node}" for node in range(len(background.sites))])
    node_columns = nodes.columns("N", "xy") | _positions(background.sites, options, random)
    whole = _segment(ids, node_columns, ends, edges.columns("E", "w"))
    return Planted(Shard((whole,)), _shards(whole, ids, background, options), queries, truth)


def _shape(size: int, random: np.random.Generator) -> Ints:
    """The links of a random tree, and up to one more for every three nodes to close cycles."""
    parents = [int(random.integers(max(0, node - 3), node)) for node in range(1, size)]
    pairs = [(parent, node) for node, parent in enumerate(parents, 1)]
    spare = [(a, b) for b in range(size) for a in range(max(0, b - 4), b) if (a, b) not in pairs]
    pairs += [spare[at] for at in random.permutation(len(spare))[: size // 3]]
    return random.permuted(np.array(pairs, np.int64).reshape(-1, 2), axis=1)


def _places(background: Background, options: PlantOptions, random: np.random.Generator) -> Ints:
    """The node for each pattern, copy and role. A copy lies across two neighbouring sites."""
    shape = options.pattern_count, options.copies, options.pattern_size
    count, needed = int(background.sites[-1]) + 1, int(np.prod(shape))
    too_few = InputError(
        f"the copies take {needed:,} nodes, more than the graph or one of its sites has room for; "
        "raise --nodes, or lower --copies or --pattern-size"
    )
    if needed > len(background.sites):
        raise too_few
    starts = group_starts(background.sites, count)
    free = [random.permutation(np.arange(*starts[site : site + 2])) for site in range(count)]
    places = np.empty((shape[0] * shape[1], shape[2]), np.int64)
    for number, copy in enumerate(places):
        sites = number % count, random.choice(neighbours(number % count, count))
        for site, half in zip(sites, np.array_split(copy, 2), strict=True):
            if len(half) > len(free[site]):
                raise too_few
            half[:], free[site] = free[site][: len(half)], free[site][len(half) :]
    return places.reshape(shape)


def _query(nodes: _Things, edges: _Things, links: Ints) -> dict[str, Any]:
    return {
        "nodes": {f"q{role}": nodes.terms(role, "N", "xy") for role in range(len(nodes.labels))},
        "links": [
            {"source": f"q{source}", "target": f"q{target}", "where": edges.terms(at, "E", "w")}
            for at, (source, target) in enumerate(links.tolist())
        ],
    }


def _decimals(numbers: Floats, digits: int) -> tuple[Packed, Ints]:
    """The numbers as positions in a table of their spellings."""
    units = np.rint(numbers * 10**digits).astype(np.int64)
    low, high = int(units.min(initial=0)), int(units.max(initial=0))
    return Packed.of([str(unit / 10**digits) for unit in range(low, high + 1)]), units - low


def _positions(
    sites: Ints, options: PlantOptions, random: np.random.Generator
) -> dict[str, tuple[Packed, Ints]]:
    if options.layout != "clustered":
        return {}
    cells = zip(("lat", "lon"), np.divmod(sites, grid_width(options.shards)), strict=True)
    return {
        name: _decimals((cell + random.random(len(sites))) * _SITE_DEGREES, 3)
        for name, cell in cells
    }


def _segment(
    ids: Packed,
    node_columns: Mapping[str, tuple[Packed, Ints]],
    ends: Ints,
    edge_columns: Mapping[str, tuple[Packed, Ints]],
) -> Segment:
    def cells(columns: Mapping[str, tuple[Packed, Ints]], step: Ints) -> dict[str, Packed]:
        return {name: values.take(codes[step]) for name, (values, codes) in columns.items()}

    builder = SegmentBuilder()
    for step in steps(len(ids)):
        builder.add_rows(ids.take(step), cells(node_columns, step))
    for step in steps(len(ends)):
        builder.add_edges(
            ids.take(ends[step, 0]), ids.take(ends[step, 1]), cells(edge_columns, step)
        )
    return builder.build()


def _shards(
    whole: Segment, ids: Packed, background: Background, options: PlantOptions
) -> list[Shard]:
    if options.layout == "clustered":
        return split_by_home(whole, background.sites[keys_of(ids).argsort()], options.shards)
    return split(whole, options.shards, seed=options.seed) if options.shards else []
