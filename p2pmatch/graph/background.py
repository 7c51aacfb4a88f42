"""The shape of a generated graph, before any pattern is planted in it.

It is random, or a Kronecker graph, whose degrees follow a power law (Leskovec et al., 2005).
"""

import math
import re
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from p2pmatch.arrays import Floats, Ints, distinct, group_starts
from p2pmatch.errors import InputError
from p2pmatch.graph.splitting import MOST_SHARDS

Model: TypeAlias = Literal["random", "kronecker", "stochastic-kronecker"]
Layout: TypeAlias = Literal["scattered", "clustered"]
MOST_NODES, MOST_EDGES = 20_000_000, 100_000_000
"""The graph is built in memory, at about 100 bytes an edge."""
_CROSSING_SHARE = 0.02
STAR = "4x1"
RMAT = "0.57,0.19;0.19,0.05"
"""The initiator of the Graph500 benchmark."""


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
    usual = STAR if explicit else RMAT
    initiator = parse_initiator(options.initiator or usual)
    side = len(initiator)
    power = options.power or next(k for k in range(1, 64) if side**k >= options.nodes)
    nodes = side**power
    if explicit:
        _check_size(nodes, int(np.count_nonzero(initiator)) ** power)
        edges = explicit_edges(initiator, power)
    else:
        _check_size(nodes, draws := round(nodes * options.density))
        edges = stochastic_edges(initiator, power, draws, random)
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


def parse_initiator(text: str) -> Floats:
    """Rows of numbers such as `1,1;1,0`, or `NxM` for the complete bipartite graph B(N, M)."""
    if sides := re.fullmatch(r"([1-9]\d{0,2})x([1-9]\d{0,2})", text):
        left = np.arange(int(sides[1]) + int(sides[2])) < int(sides[1])
        return np.not_equal.outer(left, left).astype(np.float64)
    try:
        matrix = np.array([row.split(",") for row in text.split(";")], np.float64)
    except ValueError:
        matrix = np.empty((0, 0))
    square = 2 <= len(matrix) == matrix.shape[1]
    if not (square and ((matrix >= 0) & (matrix <= 1)).all() and matrix.any()):
        raise InputError(
            f"--initiator must be like {STAR}, or a square matrix of numbers from 0 to 1 "
            f"like '{RMAT}'"
        )
    return matrix


def explicit_edges(initiator: Floats, power: int) -> tuple[Ints, Ints]:
    """The sources and targets of the initiator's Kronecker power.

    For B(n, m), C(power, r) n^(power - r) m^r nodes have the degree n^r m^(power - r).
    """
    if not np.isin(initiator, (0, 1)).all():
        raise InputError("an explicit Kronecker graph needs an --initiator of zeros and ones")
    rows, columns = np.nonzero(initiator)
    source = target = np.zeros(1, np.int64)
    for _ in range(power):
        source = np.add.outer(source * len(initiator), rows).ravel()
        target = np.add.outer(target * len(initiator), columns).ravel()
    return source, target


def stochastic_edges(
    initiator: Floats, power: int, draws: int, random: np.random.Generator
) -> tuple[Ints, Ints]:
    """Edges drawn in proportion to the entries of the power. A pair drawn twice is kept once."""
    side, chances = len(initiator), initiator.ravel() / initiator.sum()
    source, target = np.zeros((2, draws), np.int64)
    for _ in range(power):
        row, column = np.divmod(random.choice(len(chances), draws, p=chances), side)
        source, target = source * side + row, target * side + column
    source, target = np.divmod(distinct(source * side**power + target), side**power)
    return source, target
