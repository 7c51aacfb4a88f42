"""The shape of a generated graph, before any pattern is planted in it."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from p2pmatch.arrays import Ints, group_starts
from p2pmatch.errors import InputError
from p2pmatch.graph import kronecker
from p2pmatch.graph.splitting import MOST_SHARDS

Model: TypeAlias = Literal["random", "kronecker", "stochastic-kronecker"]
Layout: TypeAlias = Literal["scattered", "clustered"]
MOST_NODES, MOST_EDGES = 20_000_000, 100_000_000
"""The graph is built in memory, at about 100 bytes an edge."""
_CROSSING_SHARE = 0.02


@dataclass(frozen=True)
class PlantOptions:
    nodes: int = 10_000
    density: float = 5.0
    """Edges a node."""
    noise: float = 3.0
    """The standard deviation of a copy's numbers. The background's run from 0 to 100."""
    patterns: int | None = None
    """By default one in a random graph, and none in a Kronecker graph."""
    pattern_size: int = 6
    copies: int = 20
    shards: int = 0
    layout: Layout = "scattered"
    model: Model = "random"
    initiator: str | None = None
    power: int | None = None
    """By default the least that gives `nodes` nodes."""
    seed: int = 1

    def __post_init__(self) -> None:
        ranges = {
            "nodes": (1, MOST_NODES),
            "density": (0, 1000),
            "noise": (0, 100),
            "patterns": (0, 100),
            "pattern_size": (1, 64),
            "copies": (0, 100_000),
            "shards": (0, MOST_SHARDS),
            "power": (1, 24),
            "seed": (0, 2**63),
        }
        for name, (low, high) in ranges.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise InputError(f"--{name.replace('_', '-')} must be from {low} to {high:,}")
        if self.model not in get_args(Model) or self.layout not in get_args(Layout):
            raise InputError(
                f"the model is one of {get_args(Model)}, the layout {get_args(Layout)}"
            )
        if self.model == "random" and (self.initiator or self.power):
            raise InputError(
                "--initiator and --power need --model kronecker or stochastic-kronecker"
            )
        if self.layout == "clustered" and (
            self.model != "random" or not 0 < self.shards <= self.nodes
        ):
            raise InputError("--layout clustered needs --model random, and --shards up to --nodes")

    @property
    def pattern_count(self) -> int:
        return int(self.model == "random") if self.patterns is None else self.patterns


@dataclass(frozen=True)
class Background:
    sites: Ints
    """Each node's site, in ascending order. A graph that is not clustered has one site."""
    source: Ints
    target: Ints


def grid_width(sites: int) -> int:
    return math.ceil(math.sqrt(sites))


def neighbours(site: int, sites: int) -> list[int]:
    """The sites beside, above and below this one on the grid; itself if it is alone."""
    width = grid_width(sites)
    beside = [other for other in (site - 1, site + 1) if other // width == site // width]
    return [other for other in (*beside, site - width, site + width) if 0 <= other < sites] or [
        site
    ]


def make_background(options: PlantOptions, random: np.random.Generator) -> Background:
    if options.model == "random":
        return _random(options, random)
    explicit = options.model == "kronecker"
    usual = kronecker.STAR if explicit else kronecker.RMAT
    initiator = kronecker.parse_initiator(options.initiator or usual)
    side = len(initiator)
    power = options.power or next(k for k in range(1, 64) if side**k >= options.nodes)
    nodes = side**power
    if explicit:
        _check_size(nodes, int(np.count_nonzero(initiator)) ** power)
        edges = kronecker.explicit_edges(initiator, power)
    else:
        _check_size(nodes, draws := round(nodes * options.density))
        edges = kronecker.stochastic_edges(initiator, power, draws, random)
    return Background(np.zeros(nodes, np.int64), *edges)


def _check_size(nodes: int, edges: int) -> None:
    if nodes > MOST_NODES or edges > MOST_EDGES:
        raise InputError(
            f"that would be {nodes:,} nodes and {edges:,} edges; "
            f"the limits are {MOST_NODES:,} and {MOST_EDGES:,}"
        )


def _random(options: PlantOptions, random: np.random.Generator) -> Background:
    """Any node is as likely a source as any other; a few nodes of each site are popular targets."""
    _check_size(options.nodes, edges := round(options.nodes * options.density))
    count = options.shards if options.layout == "clustered" else 1
    sites = np.arange(options.nodes) * count // options.nodes
    source = random.integers(options.nodes, size=edges)
    reached = sites[source]
    crossing = np.flatnonzero(random.random(edges) < _CROSSING_SHARE)
    # Twelve columns hold one, two, three or four neighbours equally often.
    around = np.array([np.resize(neighbours(site, count), 12) for site in range(count)])
    reached[crossing] = around[reached[crossing], random.integers(12, size=len(crossing))]
    starts = group_starts(sites, count)
    ranks = (np.diff(starts)[reached] * random.power(0.5, edges)).astype(np.int64)
    return Background(sites, source, np.minimum(starts[reached] + ranks, starts[reached + 1] - 1))
