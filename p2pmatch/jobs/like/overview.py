"""What the shards' openings say about a request: whether it makes sense, and how to read times."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b

from p2pmatch.errors import InputError
from p2pmatch.graph.cells import attribute_name, read_number, read_time
from p2pmatch.jobs.like.algorithm.histograms import TimeGrid
from p2pmatch.jobs.like.algorithm.transactions import Columns, Reading
from p2pmatch.jobs.like.messages import LikeOpening
from p2pmatch.jobs.like.model import LikeOptions, Time
from p2pmatch.query.times import DAY, write_time

ALWAYS = -math.inf, math.inf
_SPELLINGS = "an ISO date such as 2024-03-01 or 2024-03-01T09:30Z, Unix seconds, or a step number"
_IDS_NAMED = 5
_WRITABLE = -62e9, 253e9
"""Unix seconds of about the years 1 and 9999."""


class NoExampleError(InputError):
    """The data does not hold the example. A missing peer might."""


def named_columns(options: LikeOptions) -> tuple[str, str]:
    return attribute_name(options.time_column), attribute_name(options.amount_column or "amount")


def read_period(options: LikeOptions) -> tuple[float, float]:
    start = _read_end(options.start, "--from", ALWAYS[0], 0)
    until = _read_end(options.until, "--until", ALWAYS[1], DAY - 1e-6)
    if start > until:
        raise InputError(
            f"the period is empty: --from {options.start} is after --until {options.until}"
        )
    return start, until


def _read_end(given: Time | None, flag: str, open_end: float, whole_day: float) -> float:
    if given is None:
        return open_end
    text = str(given)
    if not math.isnan(moment := read_number(text)):
        return moment
    if math.isnan(moment := read_time(text)):
        raise InputError(f"cannot read {flag} {text[:60]!r} as a time; write {_SPELLINGS}")
    return moment if re.search(r"\d(:|T)\d", text) else moment + whole_day


def list_ids(ids: Sequence[str]) -> str:
    more = len(ids) - _IDS_NAMED
    return ", ".join(map(repr, ids[:_IDS_NAMED])) + (f" and {more} more" if more > 0 else "")


@dataclass(frozen=True)
class DataOverview:
    digest: bytes
    columns: Columns
    grid: TimeGrid
    span: tuple[float, float]
    dated: bool
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls, openings: Sequence[LikeOpening], ids: Sequence[str], options: LikeOptions
    ) -> "DataOverview":
        known = {position for each in openings for position in each.known}
        if unknown := [name for position, name in enumerate(ids) if position not in known]:
            named = list_ids(unknown)
            raise NoExampleError(f"no node has the id {named}; ids are compared exactly, as text")
        times = _together([each.times for each in openings])
        amounts = _together([each.amounts for each in openings])
        names = sorted({name for each in openings for name in each.columns})
        time, amount = named_columns(options)
        held = f"the edges have {', '.join(map(repr, names)) or 'no columns'}"
        if times.low is None or times.high is None:
            raise NoExampleError(_unreadable("time", time, times, _SPELLINGS, held))
        warnings = _left_out("time", time, times)
        if amounts.low is not None:
            warnings += _left_out("amount", amount, amounts)
        elif options.amount_column or amounts.unreadable:
            raise NoExampleError(_unreadable("amount", amount, amounts, "a number", held))
        else:
            warnings.append(
                f"amounts are ignored: {_unreadable('amount', amount, amounts, '', held)}"
            )
        return cls(
            blake2b(b"".join(sorted(each.digest for each in openings)), digest_size=8).digest(),
            Columns(time, None if amounts.low is None else amount),
            TimeGrid.covering(times.low, times.high, whole=times.whole),
            (times.low, times.high),
            times.dated,
            tuple(warnings),
        )

    def write(self, time: float) -> Time:
        if self.dated and _WRITABLE[0] < time < _WRITABLE[1]:
            return write_time(time)
        return int(time) if time.is_integer() and abs(time) < 2**53 else time

    def nothing_in(self, period: tuple[float, float], lack: str) -> NoExampleError:
        """`lack` says who has no transaction."""
        if period == ALWAYS:
            return NoExampleError(lack)
        first, last = map(self.write, self.span)
        return NoExampleError(
            f"the period is empty: {lack} in it; the data runs from {first} to {last}"
        )


def _together(readings: Sequence[Reading]) -> Reading:
    return Reading(
        min((each.low for each in readings if each.low is not None), default=None),
        max((each.high for each in readings if each.high is not None), default=None),
        all(each.whole for each in readings),
        any(each.dated for each in readings),
        max((each.unreadable for each in readings if each.unreadable is not None), default=None),
    )


def _unreadable(what: str, column: str, reading: Reading, expected: str, held: str) -> str:
    advice = f"name the column of {what}s with --{what}-column ({held})"
    if not reading.unreadable:
        return f"no edge has a value for {column!r}; {advice}"
    sample = f"such as {reading.unreadable!r}"
    return f"cannot read the {what}s in {column!r}, {sample}; expected {expected}, or {advice}"


def _left_out(what: str, column: str, reading: Reading) -> list[str]:
    if reading.unreadable is None:
        return []
    if not reading.unreadable:
        return [f"edges with no value for {column!r} are left out"]
    return [f"edges whose {what} cannot be read, such as {reading.unreadable!r}, are left out"]
