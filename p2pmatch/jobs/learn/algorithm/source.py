"""The questions that a learner asks of a graph."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from p2pmatch.arrays import Ints, distinct
from p2pmatch.jobs.learn.algorithm.coded_graph import CodedGraph
from p2pmatch.jobs.learn.algorithm.fields import CodedField
from p2pmatch.jobs.learn.algorithm.parts import GraphStatistics, Part, Population, Totals

T = TypeVar("T")
NOTHING: Ints = np.empty(0, np.int64)
_SAMPLED_EDGES = 400
"""They and their ends stand for the graph at large."""
_PROBES, _PROBE_FAN = 32, 256


class Compute(Protocol):
    async def __call__(self, work: Callable[[], T], /) -> T:
        """Run array work without stalling the network."""


class Schema(NamedTuple):
    nodes: tuple[CodedField, ...]
    edges: tuple[CodedField, ...]
    key_bits: int

    @property
    def key_limit(self) -> int:
        return 1 << self.key_bits

    def blank(self) -> CodedGraph:
        nodes, edges = (np.zeros((0, len(each)), np.uint16) for each in (self.nodes, self.edges))
        return CodedGraph(NOTHING, nodes, NOTHING, NOTHING, edges, nodes, NOTHING)


class SummarySource(Protocol):
    schema: Schema

    async def nodes_like(self, part: Part, start: int, most: int) -> tuple[CodedGraph, int]:
        """The first nodes from the key `start` that may fit, and the key to go on from."""

    async def describe(self, keys: Ints) -> CodedGraph:
        """The summaries of these nodes."""

    async def edges_at(self, keys: Ints, side: int, part: Part, most: int) -> CodedGraph:
        """For each node, the edges that have it at `side` and fit best."""

    async def sample(self, share: float) -> CodedGraph:
        """About this share of the edges, with both ends described."""

    async def pause(self) -> None:
        """Let the job be stopped, between steps that may ask nothing."""


async def statistics(
    source: SummarySource, nodes: Totals, edges: Totals, *, partial: bool = False
) -> GraphStatistics:
    """The graph at large, from its totals and a small sample."""
    schema, sample = source.schema, await source.sample(_SAMPLED_EDGES / max(edges.size, 1))
    # A pattern's nodes are met along edges, so the sample favours busy nodes as a walk does.
    ends = sample.nodes[np.append(sample.source, sample.target)]
    return GraphStatistics(
        Population(schema.nodes, nodes, ends, partial),
        Population(schema.edges, edges, sample.edges),
        await _is_symmetric(source, sample),
    )


async def _is_symmetric(source: SummarySource, sample: CodedGraph) -> bool:
    """Whether most of the sample's edges have a reverse, as in an undirected graph."""
    sources, targets = (keys[:_PROBES] for keys in sample.end_keys())
    if not len(sources):
        return False
    onward = await source.edges_at(distinct(targets), 0, (), _PROBE_FAN)
    pairs = set(zip(*(keys.tolist() for keys in onward.end_keys()), strict=True))
    returned = np.array(
        [pair in pairs for pair in zip(targets.tolist(), sources.tolist(), strict=True)]
    )
    # A hub's reverse edge may have been left out of the answer.
    hubs = onward.keys[np.bincount(onward.source, minlength=len(onward.keys)) >= _PROBE_FAN]
    telling = returned | ~np.isin(targets, hubs)
    return bool(returned.sum() > 0.8 * telling.sum())
