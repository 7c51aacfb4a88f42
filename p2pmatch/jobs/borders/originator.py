"""The originator's half of learning the borders. Any peer may play it."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.borders import codec, messages
from p2pmatch.jobs.borders.algorithm import comparing
from p2pmatch.jobs.borders.messages import Adoption, BorderOpening, Comparison, Scope
from p2pmatch.jobs.core.job import Control, Job, gather
from p2pmatch.jobs.core.originator import Originator
from p2pmatch.jobs.core.packing import BitReader
from p2pmatch.network.endpoint import Endpoint

MOST_SHARED = 0.5
"""Where a larger share of the nodes is shared, an index would spare few questions."""
_HASHES_A_SLICE = 1 << 17
"""About 250 kB to the comparer, which bounds its memory and how long a link is kept busy."""
_SENT_A_NEW_HASH = 3
"""To extend an index, a new hash goes to each shard about this many times."""


class Learned(NamedTuple):
    made: bool
    """False if no index would pay, or the shards changed meanwhile."""
    bytes: int


async def learn_borders(endpoint: Endpoint, *, always: bool = False) -> Learned:
    """Make or extend the index of all shards that answer; if `always`, even where it won't pay."""
    return await BorderOriginator(Job(endpoint, messages.BORDERS, None, Control()), always).run()


def common_index(claims: Sequence[tuple[int, int]]) -> tuple[int, list[int]]:
    """From each shard's index and slot: the commonest index, and each shard's slot there or -1.

    Replicas that have drifted apart claim one slot. The index says nothing of what they share with
    each other, so only the first keeps it.
    """
    votes = Counter(index for index, _ in claims if index).most_common(1)
    chosen = votes[0][0] if votes else 0
    slots: list[int] = []
    for index, slot in claims:
        slots.append(slot if index == chosen != 0 and slot not in slots else -1)
    return chosen, slots


class BorderOriginator(Originator[BorderOpening, Learned]):
    def __init__(self, job: Job[BorderOpening], always: bool) -> None:
        super().__init__(job)
        self._always, self._made = always, False

    def result(self) -> Learned:
        return Learned(self._made, self.job.meter.bytes)

    async def attempt(self) -> None:
        job, openings = self.job, self.job.openings
        samples = [BitReader(opening.sample).ascending() for opening in openings]
        pays = len(openings) > 1 and comparing.shared_fraction(samples) <= MOST_SHARED
        if job.lost or not (pays or self._always):
            return
        base, slots = common_index([(opening.index, opening.slot) for opening in openings])
        scope = await self._scope(slots)
        comparers = await self._compare(scope)

        async def adopt(shard: int, peer: str) -> None:
            adoption = Adoption(job.shards, scope, shard, comparers, base, slots)
            # A peer that fails here keeps its older index, and asks for a new one in time.
            with suppress(NetworkError):
                job.account(await job.ask_peer(shard, peer, messages.ADOPT, adoption))

        await gather(adopt(shard, peer) for shard in job.live for peer in job.answering(shard))
        self._made = True

    async def _scope(self, slots: list[int]) -> Scope:
        job, openings = self.job, self.job.openings
        nodes = sum(opening.nodes for opening in openings)
        new = sum(o.nodes if s < 0 else o.uncovered for o, s in zip(openings, slots, strict=True))
        bits = max(comparing.hash_bits(nodes), 16)
        if _SENT_A_NEW_HASH * new * len(slots) >= nodes:
            return Scope(bits, nodes // _HASHES_A_SLICE + 1, None)
        packed = await gather(
            job.ask_peer(shard, job.shards[shard].peers[0], messages.NEW, (bits, slot < 0))
            for shard, slot in enumerate(slots)
            if slot < 0 or openings[shard].uncovered
        )
        return Scope(bits, 1, codec.joined_hashes(packed, bits))

    async def _compare(self, scope: Scope) -> list[int]:
        """Each slice on another peer, this one first. Pauses leave half the time to queries."""
        job, clock = self.job, asyncio.get_running_loop().time
        order = sorted(job.live, key=lambda shard: job.shards[shard].peers[0] != job.endpoint.name)
        comparers = [order[number % len(order)] for number in range(scope.slices)]
        for number, shard in enumerate(comparers):
            began, asked = clock(), Comparison(job.shards, scope, number)
            peer = job.shards[shard].peers[0]
            job.account(await job.ask_peer(shard, peer, messages.COMPARE, asked))
            await asyncio.sleep(clock() - began)
        return comparers
