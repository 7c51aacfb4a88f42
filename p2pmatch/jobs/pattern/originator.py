"""Cuts a pattern out of the data: some nodes and their neighbourhood (D-SPACE section 4.2).

Each hop takes one round of questions, and a last round fetches the chosen nodes' attributes and
the edges among them. Every choice depends on the graph alone, never on how it is split.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from p2pmatch.arrays import Keys, distinct
from p2pmatch.errors import InputError, NetworkError
from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.core.job import Control, Job, Outcome
from p2pmatch.jobs.core.worker import Worker
from p2pmatch.network.endpoint import Endpoint, RefusedError
from p2pmatch.query import limits
from p2pmatch.query.checks import as_count, as_list, as_text, show, suggest
from p2pmatch.query.document import DisconnectedError
from p2pmatch.query.excerpt import Excerpt, excerpts_to_query, take_excerpt
from p2pmatch.query.model import Query

DEFAULT_NODES = 12
_SAMPLE = 1000
"""Neighbours weighed for each node: those with the lowest keys, so a hub sends 8 kB at most."""


class FragmentWorker(Worker):
    """Keeps no state. The spec's spec is the list of attributes wanted, or None for all."""

    async def opening(self) -> Any:
        """The names of the attributes here."""
        segments = self.shard.segments
        return sorted({name for s in segments for name in (*s.node_columns, *s.edge_columns)})

    async def handle(self, operation: Any, body: Any) -> Any:
        operations = {"neighbours": self._neighbours, "ids": self._ids, "excerpt": self._excerpt}
        if not isinstance(operation, str) or operation not in operations:
            raise RefusedError(f"a fragment has no operation {show(operation)}")
        try:
            return await self.endpoint.compute(partial(operations[operation], body))
        except InputError as error:
            raise RefusedError(f"malformed request for a fragment: {error}") from None

    def _neighbours(self, body: Any) -> list[bytes | None]:
        """For each key its neighbours' keys, or None if this shard never mentions it."""
        replies: list[bytes | None] = []
        for key in _unpack_keys(body).reshape(-1, 1):
            held = [(s, int(s.find(key)[0])) for s in self.shard.segments]
            found = [_neighbour_keys(segment, node) for segment, node in held if node >= 0]
            replies.append(_lowest(found).tobytes() if found else None)
        return replies

    def _ids(self, body: Any) -> list[str]:
        keys = _unpack_keys(body)
        held = ((segment, segment.find(keys)) for segment in self.shard.segments)
        return sorted({name for s, nodes in held for name in s.ids.take(nodes[nodes >= 0])})

    def _excerpt(self, body: Any) -> list[list[Any]]:
        ids = _names(body, "ids", limits.MAX_NODES)
        spec = self.spec.arguments
        attributes = None if spec is None else _names(spec, "attributes", limits.MAX_TERMS)
        return [list(take_excerpt(segment, ids, attributes)) for segment in self.shard.segments]


def _names(values: Any, what: str, most: int) -> list[str]:
    return [as_text(v, (what,), limits.MAX_NAME) for v in as_list(values, (what,), most, what)]


def _unpack_keys(body: Any) -> Keys:
    if not isinstance(body, bytes) or len(body) % 8 or len(body) > 8 * limits.MAX_NODES:
        raise InputError(f"expected up to {limits.MAX_NODES} keys of 8 bytes")
    return np.frombuffer(body, "<u8")


def _neighbour_keys(segment: Segment, node: int) -> Keys:
    outgoing = slice(*segment.out_starts[node : node + 2])
    incoming = segment.in_edges[slice(*segment.in_starts[node : node + 2])]
    ends = segment.target[outgoing], segment.source[incoming]
    return np.concatenate([segment.keys[nodes] for nodes in ends])


def _lowest(parts: Iterable[Keys]) -> Keys:
    return distinct(np.concatenate(list(parts)))[:_SAMPLE].astype("<u8")


def _rank(neighbours: Sequence[Keys], taken: Keys) -> Keys:
    """New nodes, best first: those that join several of the last hop's, then one each in turn."""
    fresh = [keys[~np.isin(keys, taken)] for keys in neighbours]
    keys, which, shared = np.unique(np.concatenate(fresh), return_inverse=True, return_counts=True)
    turn = np.full(len(keys), _SAMPLE)
    np.minimum.at(turn, which, np.concatenate([np.arange(len(own)) for own in fresh]))
    return keys[np.lexsort((keys, turn, -shared))]


class _Cut:
    """The originator's half. `run` starts afresh each time, as `Job.run` needs."""

    def __init__(self, job: Job, seeds: list[str], hops: int, max_nodes: int) -> None:
        self._job, self._seeds, self._hops, self._max_nodes = job, seeds, hops, max_nodes
        self.ids: list[str] = []
        self.excerpts: list[Excerpt] | None = None
        self.trimmed = False

    async def run(self) -> None:
        taken = keys_of(self._seeds)
        neighbours = await self._neighbours(taken)
        for seed, found in zip(self._seeds, neighbours, strict=True):
            if found is None:
                raise self._unknown(seed)
        self.trimmed = False
        for hop in range(1, self._hops + 1):
            ranked = _rank([found for found in neighbours if found is not None], taken)
            frontier = ranked[: self._max_nodes - len(taken)]
            taken = np.concatenate([taken, frontier])
            self.trimmed = len(frontier) < len(ranked)
            if self.trimmed or hop == self._hops or not len(frontier):
                break
            neighbours = await self._neighbours(frontier)
        replies = await self._job.ask_all("ids", taken.astype("<u8").tobytes())
        self.ids = self._seeds + sorted({name for ids in replies for name in ids} - {*self._seeds})
        replies = await self._job.ask_all("excerpt", self.ids)
        self.excerpts = [Excerpt(*packed) for reply in replies for packed in reply]

    async def _neighbours(self, keys: Keys) -> list[Keys | None]:
        replies = await self._job.ask_all("neighbours", keys.astype("<u8").tobytes())
        held = (
            [part for part in parts if part is not None] for parts in zip(*replies, strict=True)
        )
        return [
            _lowest(np.frombuffer(p, "<u8") for p in parts) if parts else None for parts in held
        ]

    def _unknown(self, seed: str) -> Exception:
        if missing := self._job.outcome("complete").peers.missing:
            silent = ", ".join(missing)
            return NetworkError(f"no peer that answered has the id {show(seed)}; missing: {silent}")
        return InputError(f"no node has the id {show(seed)}; ids are compared exactly")


async def cut_fragment(
    endpoint: Endpoint,
    ids: Sequence[str],
    hops: int = 1,
    *,
    max_nodes: int = DEFAULT_NODES,
    attributes: Collection[str] | None = ("label",),
    control: Control | None = None,
    on_warning: Callable[[str], None] = lambda _: None,
    on_outcome: Callable[[Outcome], None] = lambda _: None,
) -> Query:
    """The pattern of the nodes within `hops` of `ids`, either way, and of all edges among them.

    At most `max_nodes` are kept, nearest first. `attributes` become terms; None means all.
    `on_outcome` learns who answered: the fragment lacks what missing peers hold.
    """
    seeds = _names(list(dict.fromkeys(ids)), "ids", limits.MAX_NODES)
    if not seeds:
        raise InputError("give at least one id to cut a pattern around")
    hops = as_count(hops, ("hops",), 0, limits.MAX_HOPS)
    max_nodes = as_count(max_nodes, ("max-nodes",), len(seeds), limits.MAX_NODES)
    if attributes is not None:
        attributes = _names(sorted(map(attribute_name, attributes)), "attributes", limits.MAX_TERMS)
    async with Job(endpoint, "fragment", attributes, control or Control()) as job:
        cut = _Cut(job, seeds, hops, max_nodes)
        await job.run(cut.run)
    if cut.excerpts is None:
        cause = "it was stopped first" if job.stopped else "no peer answered"
        raise NetworkError(f"the pattern could not be cut: {cause}")
    on_outcome(job.outcome("complete"))
    if cut.trimmed:
        on_warning(f"the neighbourhood is larger; kept {max_nodes} nodes (see --max-nodes)")
    known = {"label", *(name for names in job.openings for name in names)}
    for name in sorted(set(attributes or ()) - known):
        advice = "ids name the nodes" if name == "id" else suggest(name, sorted(known))
        on_warning(f"the data has no attribute {show(name)}; {advice}")
    return _to_query(cut.ids, cut.excerpts)


def _to_query(ids: Sequence[str], excerpts: Sequence[Excerpt]) -> Query:
    try:
        return excerpts_to_query(ids, excerpts)
    except InputError as error:
        apart = isinstance(error, DisconnectedError)
        advice = "raise --hops or --max-nodes" if apart else "choose fewer nodes or attributes"
        raise InputError(f"the fragment makes no pattern: {error}; {advice}") from None
