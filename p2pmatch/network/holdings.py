"""Which state folder a name serves, and whether data that it once served is gone.

A folder counts its changes, and notes the count at which each *run* of its peer ended. A run has a
random number, so a *mark* (run, count) is in a folder's history only if that folder has all that
was there at the time. Another folder lacks the run. An older copy lacks the count, however many
batches it takes afterwards, since those belong to a run of its own.

Whenever two records of one name meet, the winner inherits as `lost` the marks that the loser had
and it does not. So any peer that knew the old folder exposes the new one, whatever their versions.
"""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Annotated, TypeAlias

from msgspec import Meta, Struct
from msgspec.structs import replace

Mark: TypeAlias = tuple[int, int]
_MOST_EARLIER = 8
"""Of a longer history the owner shows a mark when another peer takes it for lost."""
_MOST_LOST = 4


class Holdings(Struct, array_like=True, frozen=True, omit_defaults=True):
    latest: Mark | None = None
    """None without a state folder."""
    earlier: Annotated[tuple[Mark, ...], Meta(max_length=_MOST_EARLIER)] = ()
    """Some marks of the folder's history, and some whose loss was accepted."""
    lost: Annotated[tuple[Mark, ...], Meta(max_length=_MOST_LOST)] = ()
    since: int = 0
    """When the owner learnt of the loss, in seconds since 1970. Nobody else sets it."""

    def covers(self, mark: Mark) -> bool:
        marks = (self.latest, *self.earlier) if self.latest else self.earlier
        return any(run == mark[0] and count >= mark[1] for run, count in marks)

    def replaces_a_blank(self, other: "Holdings") -> bool:
        """Whether this is the lost folder come back, and the one in between took nothing."""
        blank = other.latest is not None and not other.latest[1]
        # Only its owner's word shows that it came later: an old record can outrank a new one.
        return blank and bool(other.since) and any(map(self.covers, other.lost))

    def inheriting(self, other: "Holdings") -> "Holdings":
        owed = [*self.lost, *other.lost]
        if other.latest and not self.replaces_a_blank(other):
            owed.append(other.latest)
        # Sorting leaves each run with its highest count.
        highest = dict(sorted(mark for mark in owed if not self.covers(mark)))
        lost = tuple(islice(highest.items(), _MOST_LOST))
        return replace(self, lost=lost, since=self.since if lost else 0)

    def as_owed(self) -> "Holdings":
        """For a record that is only remembered: whoever returns must have all of this."""
        return Holdings().inheriting(self)


class OwnHoldings:
    """A peer's judgement of the marks under its name. Only it knows its folder's whole history."""

    def __init__(self) -> None:
        self.current = Holdings()
        self.accepted: dict[int, int] = {}
        """The marks whose loss no longer counts."""
        self._history: Mapping[int, int] = {}
        self._shown: dict[int, int] = {}

    def follow(self, history: Mapping[int, int]) -> None:
        """`history` has the last count of each run, the oldest run first."""
        self._history = history
        self._show(islice(history.items(), max(len(history) - _MOST_EARLIER // 2, 0), None))

    def accept(self, marks: Iterable[Mark]) -> None:
        marks = list(marks)
        for run, count in marks:
            self.accepted[run] = max(count, self.accepted.get(run, 0))
        self._show(marks)

    def consider(self, other: Holdings, now: int) -> None:
        if other.latest and self.current.replaces_a_blank(other):
            self.accept([other.latest])
        known = self._history, self.accepted
        doubted = self.current.inheriting(other).lost
        self._show((run, n) for run, n in doubted if any(k.get(run, -1) >= n for k in known))
        judged = self.current.inheriting(other)
        self.current = replace(judged, since=judged.since or now) if judged.lost else judged

    def _show(self, marks: Iterable[Mark]) -> None:
        for run, count in marks:
            self._shown[run] = max(count, self._shown.pop(run, 0), self._history.get(run, 0))
        latest = next(reversed(list(self._history.items())), None)
        earlier = tuple(mark for mark in self._shown.items() if mark != latest)[-_MOST_EARLIER:]
        shown = Holdings(latest, earlier, since=self.current.since)
        self.current = shown.inheriting(Holdings(lost=self.current.lost))
