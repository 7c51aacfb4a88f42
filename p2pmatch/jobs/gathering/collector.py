"""Pulls the shards' extracts to one peer, and fetches the ids behind aliases.

Keys travel shortened, so two nodes could be taken for one. That is checked, not left to luck. The
mentions of each shortened key get weights that sum to 0, and each shard adds up its whole keys,
hashed, by those weights. The total is 0 only if the mentions of a key all mean one node; otherwise
the extracts are pulled again with longer keys.

A peer keeps the last graph that it gathered for a while. The next job with the same selection
pulls only the increments that are new, and finds the notes and features of the job before.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from hashlib import blake2b
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, ref

import numpy as np

from p2pmatch.arrays import Ints, Keys, locate, run_heads, shortened
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Increment, Shard
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.core.packing import pack_ascending, pack_counts, unpack_counts
from p2pmatch.jobs.core.worker import Host
from p2pmatch.jobs.gathering import messages as wire
from p2pmatch.jobs.gathering.aliases import aliases_of, keys_of_aliases, substitute
from p2pmatch.jobs.gathering.extract import OTHERS, Extract, merge
from p2pmatch.jobs.gathering.model import Gathering, Selection

_MORE_BITS = 12
_KEPT_SECONDS = 3600.0
_IDS_A_MESSAGE = 1 << 16


class _Part(NamedTuple):
    increments: list[str]
    extract: Extract


@dataclass(frozen=True, eq=False)
class GatheredGraph:
    selection: Selection
    bits: int
    parts: tuple[_Part, ...] = ()
    shard: Shard | None = None


class _Kept(NamedTuple):
    graph: GatheredGraph
    expiry: asyncio.TimerHandle


_KEPT: WeakKeyDictionary[Host, _Kept] = WeakKeyDictionary()


def kept_graph(host: Host, selection: Selection) -> GatheredGraph | None:
    kept = _KEPT.get(host)
    return kept.graph if kept and kept.graph.selection == selection else None


def _keep(host: Host, graph: GatheredGraph) -> None:
    def forget(weak: ref[Host]) -> None:
        if (alive := weak()) and (kept := _KEPT.pop(alive, None)):
            kept.expiry.cancel()

    forget(ref(host))
    _KEPT[host] = _Kept(
        graph, asyncio.get_running_loop().call_later(_KEPT_SECONDS, forget, ref(host))
    )


def checksum(keys: Keys, packed_weights: bytes) -> int:
    """A shard's answer to `CHECKSUM`."""
    folded = unpack_counts(packed_weights)
    weights = np.where(folded % 2, (folded + 1) // 2, -folded // 2).astype(np.uint64)
    hashes = (keys ^ keys >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return int(((hashes ^ hashes >> np.uint64(32)) * weights).sum(dtype=np.uint64))


class Collector:
    """Its graph is the union of exactly what the shards held when the job opened."""

    _graph: GatheredGraph

    def __init__(self, host: Host, client: ShardClient) -> None:
        self._host, self._client, self._compute = host, client, host.endpoint.compute
        self._held: list[list[str]] = []
        """Each shard's increments."""
        self._ids: dict[str, str] = {}
        self._moved = 0

    async def collect(self, selection: Selection, bits: int) -> tuple[Shard, Gathering]:
        shards = range(len(self._client.shards))
        self._held = await gather(self._client.ask(s, wire.INCREMENTS, None) for s in shards)
        old = kept_graph(self._host, selection)
        if old is None or any(self._holder(part) is None for part in old.parts):
            old = GatheredGraph(selection, bits)
        while (new := await self._pull_rest(old)) is None:
            old = GatheredGraph(selection, min(max(old.bits, bits) + _MORE_BITS, 64))
        shard = await self._compute(partial(_extended, old, new))
        self._graph = replace(old, parts=(*old.parts, *new), shard=shard)
        _keep(self._host, self._graph)
        whole = shard.merged
        names = tuple(whole.node_columns), tuple(n for n in whole.edge_columns if n != OTHERS)
        sizes = self._moved, whole.node_count, whole.edge_count
        return shard, Gathering(self._host.endpoint.name, *sizes, *names, bool(old.parts))

    async def aliases(self, ids: Sequence[str]) -> tuple[str, ...]:
        """An id that no node has gets an alias that none has."""
        keys = keys_of(ids)
        likely = aliases_of(shortened(keys, self._graph.bits)).tolist()
        await self._fetch_ids(likely)
        found = tuple(
            alias if self._ids.get(alias) == name else unknown
            for name, alias, unknown in zip(ids, likely, aliases_of(keys).tolist(), strict=True)
        )
        self._ids.update(zip(found, ids, strict=True))
        return found

    async def with_ids(self, plain: Any) -> Any:
        mentioned: dict[str, str] = {}
        substitute(plain, lambda alias: mentioned.setdefault(alias, alias))
        await self._fetch_ids(list(mentioned))
        return substitute(plain, lambda alias: self._ids.get(alias, alias))

    def _holder(self, part: _Part) -> int | None:
        wanted = set(part.increments)
        return next((s for s, held in enumerate(self._held) if wanted.issubset(held)), None)

    def _asked_about(self, part: _Part) -> int:
        shard = self._holder(part)
        assert shard is not None
        return shard

    async def _pull_rest(self, old: GatheredGraph) -> list[_Part] | None:
        """The increments that `old` lacks, or None if its keys are too short for them."""
        had, pulls = {name for part in old.parts for name in part.increments}, []
        for shard, held in enumerate(self._held):
            if lacking := [name for name in held if name not in had]:
                had.update(lacking)
                pulls.append(self._pull(shard, wire.ExtractOf(lacking, old.selection, old.bits, 0)))
        new = await gather(pulls)
        if not new or old.bits == 64:
            return new
        parts = [*old.parts, *new]
        weights = await self._compute(partial(_weights, [p.extract.keys for p in parts], len(new)))
        sums = await gather(
            self._client.ask(self._asked_about(part), wire.CHECKSUM, (part.increments, packed))
            for part, packed in zip(parts, weights, strict=True)
        )
        return None if sum(sums) % 2**64 else new

    async def _pull(self, shard: int, asked: wire.ExtractOf) -> _Part:
        pages: list[bytes] = []
        while not pages or len(pages[-1]) == wire.PAGE_BYTES:
            offset = wire.PAGE_BYTES * len(pages)
            page = wire.ExtractOf(asked.increments, asked.selection, asked.bits, offset)
            pages.append(await self._client.ask(shard, wire.EXTRACT, page))
        if self._host.endpoint.name not in self._client.shards[shard].peers:
            self._moved += sum(map(len, pages))
        unpack = partial(Extract.unpack, b"".join(pages), asked.bits, self._host.limits.memory // 4)
        return _Part(asked.increments, await self._compute(unpack))

    async def _fetch_ids(self, aliases: list[str]) -> None:
        async def fetch(part: _Part, positions: Ints) -> None:
            asked = part.increments, pack_ascending(positions)
            ids = await self._client.ask(self._asked_about(part), wire.IDS, asked)
            self._ids.update(
                zip(aliases_of(part.extract.keys[positions]).tolist(), ids, strict=True)
            )

        keys, fetches = np.unique(keys_of_aliases([a for a in aliases if a not in self._ids])), []
        for part in self._graph.parts:
            found = locate(part.extract.keys, keys)
            keys, found = keys[found < 0], found[found >= 0]
            starts = range(0, len(found), _IDS_A_MESSAGE)
            fetches += [fetch(part, found[start : start + _IDS_A_MESSAGE]) for start in starts]
        await gather(fetches)


def _weights(parts: list[Keys], new: int) -> list[bytes]:
    """Each later mention of a key weighs 1, and the first cancels them. The last parts are new."""
    keys = np.concatenate(parts)
    order = keys.argsort(kind="stable")
    heads = run_heads(keys[order])
    later = ~heads & (order >= sum(map(len, parts[:-new])))
    cancelling = np.bincount(heads.cumsum() - 1, later, int(heads.sum())).astype(np.int64)
    # Folded so that none is negative: 0, 1, -1, 2, -2 and so on.
    folded = np.empty(len(keys), np.int64)
    folded[order], folded[order[heads]] = later, 2 * cancelling
    return list(map(pack_counts, np.split(folded, np.cumsum(list(map(len, parts)))[:-1])))


def _extended(old: GatheredGraph, new: list[_Part]) -> Shard:
    """What one job gathers is one increment, however many shards it came from."""

    def merged(parts: Sequence[_Part]) -> Segment:
        named = repr((sorted(n for part in parts for n in part.increments), old.bits)).encode()
        return merge([part.extract for part in parts], blake2b(named, digest_size=16).digest())

    if old.shard is None or not old.parts:
        return Shard((merged(new),) if new else ())
    if not new:
        return old.shard
    history = (*old.shard.increments, Increment.of(merged(new)))
    return Shard((merged([*old.parts, *new]),), history, old.shard.notes)
