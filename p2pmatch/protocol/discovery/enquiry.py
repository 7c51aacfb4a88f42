"""Puts one question to every peer that holds some of the pieces concerned, this one included."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from p2pmatch.arrays import Keys
from p2pmatch.protocol.discovery.facts import Facts, Wanted
from p2pmatch.protocol.discovery.library import QUESTIONS, Library
from p2pmatch.protocol.endpoint import RefusedError
from p2pmatch.protocol.job import gather
from p2pmatch.protocol.roster import Roster

_KEYS_PER_MESSAGE = 1 << 17


@dataclass(frozen=True)
class Enquiry:
    library: Library
    roster: Roster
    attempt: int

    async def ask(
        self, question: str, keys: Keys, before: int, *details: Any, sources: Keys | None = None
    ) -> Facts:
        """What `Library` answers about these sorted keys, from all peers together."""
        held: Counter[int] = Counter()
        for place in self.library.plan.places[:before]:
            held[place.seat] += place.size
        parts = await gather(
            self._ask_seat(seat, size, question, keys, sources, [before, *details])
            for seat, size in held.items()
            if len(keys)
        )
        return Facts.joined(parts)

    def reply(self, question: str, wanted: bytes, sources: bytes | None, details: Any) -> Any:
        """The other half of `ask`."""
        if question not in QUESTIONS:
            raise RefusedError(f"{self.roster.endpoint.name} knows no {question!r}; upgrade it")
        asked, more = Wanted.unpack(wanted), [Wanted.unpack(sources)] if sources else []
        facts: Facts = getattr(self.library, question)(asked, *details, *more)
        return facts.pack(asked, self.library.vocabulary)

    async def _ask_seat(
        self, seat: int, held: int, question: str, keys: Keys, sources: Keys | None, details: Any
    ) -> Facts:
        if seat == self.library.seat:
            more = [] if sources is None else [Wanted(sources)]
            answer: Callable[..., Facts] = getattr(self.library, question)
            return await self.roster.endpoint.compute(lambda: answer(Wanted(keys), *details, *more))
        ends = None if sources is None else Wanted.shortened(sources, held).pack()
        parts = []
        for start in range(0, len(keys), _KEYS_PER_MESSAGE):
            asked = keys[start : start + _KEYS_PER_MESSAGE]
            wanted = Wanted.shortened(asked, held)
            body = [self.attempt, question, wanted.pack(), ends, details]
            reply = await self.roster.ask(seat, "tell", body)
            parts.append(Facts.unpack(reply, asked, wanted, self.library.vocabulary))
        return Facts.joined(parts)
