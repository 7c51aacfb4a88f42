"""Puts one question to every peer that holds some of the pieces concerned, this one included."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from p2pmatch.arrays import Keys, distinct, locate
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.discover.algorithm.partitions import Labels
from p2pmatch.jobs.discover.facts import Facts, Wanted
from p2pmatch.jobs.discover.partition_server import PartitionServer
from p2pmatch.network.endpoint import RefusedError

_KEYS_PER_MESSAGE = 1 << 20
_LOOKED_AT = 16
"""Edges that a piece looks through for each one of a wanted type that it may send."""


class PartitionClient:
    def __init__(self, library: PartitionServer, client: ShardClient, attempt: int) -> None:
        self.library, self._roster, self._attempt = library, client, attempt
        self.compute = client.endpoint.compute
        nobody = np.empty(0, np.uint64)
        self.known = nobody, Labels(nobody, np.empty(0, np.int32))
        """The nodes of the piece last opened here, and their labels from all pieces."""

    async def ask(
        self, question: str, keys: Keys, before: int, *details: Any, sources: Keys | None = None
    ) -> Facts:
        """What `PartitionServer` answers about these sorted keys, from all peers together."""
        held: Counter[int] = Counter()
        for place in self.library.plan.places[:before]:
            held[place.seat] += place.size
        parts = await gather(
            self._ask_seat(seat, size, question, keys, sources, [before, *details])
            for seat, size in held.items()
            if len(keys)
        )
        return Facts.joined(parts)

    async def reply(self, question: str, wanted: bytes, sources: bytes | None, details: Any) -> Any:
        """The other half of `ask`."""
        asked, more = Wanted.unpack(wanted), [Wanted.unpack(sources)] if sources else []
        facts = await self._answer(question, asked, [*details, *more])
        return await self.compute(lambda: facts.pack(asked, self.library.vocabulary))

    async def _ask_seat(
        self, seat: int, held: int, question: str, keys: Keys, sources: Keys | None, details: Any
    ) -> Facts:
        if seat == self.library.seat:
            more = [] if sources is None else [Wanted(sources)]
            return await self._answer(question, Wanted(keys), [*details, *more])
        ends = None if sources is None else Wanted.shortened(sources, held).pack()
        parts = []
        for start in range(0, len(keys), _KEYS_PER_MESSAGE):
            asked = keys[start : start + _KEYS_PER_MESSAGE]
            wanted = Wanted.shortened(asked, held)
            body = [self._attempt, question, wanted.pack(), ends, details]
            reply = await self._roster.ask(seat, "tell", body)
            parts.append(Facts.unpack(reply, asked, wanted, self.library.vocabulary))
        return Facts.joined(parts)

    async def _answer(self, question: str, wanted: Wanted, details: list[Any]) -> Facts:
        if question == "edges":
            return await self._edges(wanted, *details)
        if question not in ("kinds", "repeats", "taken", "roles"):
            raise RefusedError(f"{self._roster.endpoint.name} knows no {question!r}; upgrade it")
        answer: Callable[..., Facts] = getattr(self.library, question)
        return await self.compute(lambda: answer(wanted, *details))

    async def _edges(self, wanted: Wanted, before: int, types: Any, most: int) -> Facts:
        """Edges of these types, or of all, with a row for each kind of the far node."""
        library = self.library
        names = types and {kind for _, kind, _ in types}
        looked_at = most * _LOOKED_AT if types else most
        found = await self.compute(lambda: library.edges(wanted, before, names, looked_at))
        labels = await self._labels(distinct(np.append(found.keys, found.far)))

        def sift() -> Facts:
            facts = found
            if types:
                context = library.vocabulary, labels, library.plan.directed
                facts = found.where(found.edges().among(list(map(tuple, types)), *context))
            facts = facts.at_most(most)
            rows, kinds = labels.at(facts.far)
            return replace(facts.where(rows), far_kinds=kinds)

        return await self.compute(sift)

    async def _labels(self, keys: Keys) -> Labels:
        opened, labels = self.known
        unknown = keys[locate(opened, keys) < 0]
        if not len(unknown):
            return labels
        told = await self.ask("kinds", unknown, len(self.library.plan.places), 0)
        rows, kinds = labels.at(keys)
        return Labels.of(np.append(keys[rows], told.keys), np.append(kinds, told.kinds))
