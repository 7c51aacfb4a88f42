"""Puts one question to each peer that holds some of the partitions concerned, this one included."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from p2pmatch.arrays import Keys, distinct, locate
from p2pmatch.jobs.core.group import GroupMember
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.discover import messages
from p2pmatch.jobs.discover.algorithm.motif import EdgeType
from p2pmatch.jobs.discover.algorithm.partitions import Labels
from p2pmatch.jobs.discover.facts import Facts, PackedFacts, Wanted
from p2pmatch.jobs.discover.partition_server import PartitionServer

_KEYS_PER_MESSAGE = 1 << 20
_LOOKED_AT = 16
"""Edges that a partition looks through for each one of a wanted type that it may send."""


class PartitionClient:
    """Gives the same facts whether a partition is here or on another member."""

    def __init__(self, server: PartitionServer, member: GroupMember) -> None:
        self.server, self._member, self.compute = server, member, member.endpoint.compute
        nobody = np.empty(0, np.uint64)
        self.known = nobody, Labels(nobody, np.empty(0, np.int32))
        """The nodes of the partition last opened here, and their labels from all partitions."""

    async def ask(
        self, question: messages.KeyQuestion, keys: Keys, before: int, sources: Keys | None = None
    ) -> Facts:
        """What `PartitionServer` answers about these sorted keys, from all peers together."""

        async def ask_one(member: int, held: int) -> Facts:
            if member == self._member.number:
                own = Wanted(keys[:0] if sources is None else sources)
                return await self._answer(question, Wanted(keys), before, own)
            ends = None if sources is None else Wanted.shortened(sources, held).pack()
            parts = []
            for asked in np.split(keys, range(_KEYS_PER_MESSAGE, len(keys), _KEYS_PER_MESSAGE)):
                wanted = Wanted.shortened(asked, held)
                tell = messages.Tell(question, before, wanted.pack(), ends)
                reply = await self._member.ask(member, messages.TELL, tell)
                parts.append(Facts.unpack(reply, asked, wanted, self.server.vocabulary))
            return Facts.joined(parts)

        sizes: Counter[int] = Counter()
        for place in self.server.plan.places[:before]:
            sizes[place.member] += place.size
        return Facts.joined(await gather(ask_one(*held) for held in sizes.items() if len(keys)))

    async def reply(self, tell: messages.Tell) -> PackedFacts:
        """The other half of `ask`."""
        wanted = Wanted.unpack(tell.wanted)
        sources = Wanted.unpack(tell.sources) if tell.sources else Wanted(wanted.heads[:0])
        facts = await self._answer(tell.question, wanted, tell.before, sources)
        return await self.compute(lambda: facts.pack(wanted, self.server.vocabulary))

    async def _answer(
        self, question: messages.KeyQuestion, wanted: Wanted, before: int, sources: Wanted
    ) -> Facts:
        match question:
            case messages.EdgesFrom(types, most):
                return await self._edges(wanted, before, types, most)
            case messages.KindsOf(mentions):
                answer = partial(self.server.kinds, wanted, before, mentions)
            case messages.Repeats():
                answer = partial(self.server.repeats, wanted, before, sources)
            case messages.TakenBy(motifs):
                answer = partial(self.server.taken, wanted, before, motifs)
            case messages.RolesIn(layer):
                answer = partial(self.server.roles, wanted, before, layer)
        return await self.compute(answer)

    async def _edges(
        self, wanted: Wanted, before: int, types: list[EdgeType] | None, most: int
    ) -> Facts:
        """Edges of these types, or of all, with a row for each kind of the far node."""
        server = self.server
        names = None if types is None else {kind for _, kind, _ in types}
        looked_at = most * _LOOKED_AT if types else most
        found = await self.compute(lambda: server.edges(wanted, before, names, looked_at))
        labels = await self._labels(distinct(np.append(found.keys, found.far)))

        def sift() -> Facts:
            facts = found
            if types:
                context = server.vocabulary, labels, server.plan.directed
                facts = found.where(found.edges().among(types, *context))
            facts = facts.at_most(most)
            rows, kinds = labels.at(facts.far)
            return replace(facts.where(rows), far_kinds=kinds)

        return await self.compute(sift)

    async def _labels(self, keys: Keys) -> Labels:
        opened, labels = self.known
        unknown = keys[locate(opened, keys) < 0]
        if not len(unknown):
            return labels
        told = await self.ask(messages.KindsOf(0), unknown, len(self.server.plan.places))
        rows, kinds = labels.at(keys)
        return Labels.of(np.append(keys[rows], told.keys), np.append(kinds, told.kinds))
