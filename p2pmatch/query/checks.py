"""Checks on the plain values of a query document. Each failure names its place."""

import json
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any, TypeAlias

from p2pmatch.errors import InputError

Place: TypeAlias = tuple[str | int, ...]
"""The keys and list positions that lead to a value."""
OnIdle: TypeAlias = Callable[[Place, str], None]
"""Is told of a key that is allowed but changes nothing, and why."""
OnWarning: TypeAlias = Callable[[str], None] | None


class QueryError(InputError):
    """A fault at one place in a query document."""

    def __init__(self, place: Place, reason: str) -> None:
        super().__init__(place, reason)
        self.place, self.reason = place, reason

    def __str__(self) -> str:
        steps = (f"[{s}]" if isinstance(s, int) else f".{_shorten(s)}" for s in self.place)
        return f"{''.join(steps).removeprefix('.') or 'query'}: {self.reason}"


def _shorten(text: str) -> str:
    return text if len(text) <= 60 else f"{text[:57]}..."


def show(value: Any) -> str:
    """A value as a message quotes it: short, and in JSON's words."""
    if isinstance(value, str):
        return json.dumps(_shorten(value), ensure_ascii=False)
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    if value is None or isinstance(value, int | float):
        return json.dumps(value)
    if isinstance(value, list | tuple):
        return "a list"
    return "an object" if isinstance(value, Mapping) else f"a value of type {type(value).__name__}"


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about a word that is none of the known ones."""
    folded = {name.lower(): name for name in known}
    if close := get_close_matches(word[:100].lower(), folded, n=1):
        return f"did you mean {show(folded[close[0]])}?"
    return f"expected one of {_shorten(', '.join(folded.values()))}"


def as_object(value: Any, place: Place, most: int, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise QueryError(place, f"expected an object of {what}, not {show(value)}")
    _check_count(value, place, most, what)
    for key in value:
        if not isinstance(key, str):
            raise QueryError(place, f"a key must be text, not {show(key)}")
    return value


def as_record(value: Any, place: Place, keys: Sequence[str]) -> Mapping[str, Any]:
    """An object whose keys are all among `keys`."""
    if not isinstance(value, Mapping):
        raise QueryError(place, f"expected an object, not {show(value)}")
    for key in value:
        if key not in keys:
            raise QueryError((*place, str(key)), f"unknown key; {suggest(str(key), keys)}")
    return value


def as_list(value: Any, place: Place, most: int, what: str) -> Sequence[Any]:
    if not isinstance(value, list | tuple):
        raise QueryError(place, f"expected a list of {what}, not {show(value)}")
    _check_count(value, place, most, what)
    return value


def _check_count(items: Collection[Any], place: Place, most: int, what: str) -> None:
    if len(items) > most:
        raise QueryError(place, f"{len(items):,} {what} are over the limit of {most:,}")


def as_text(value: Any, place: Place, longest: int) -> str:
    if not isinstance(value, str):
        raise QueryError(place, f"expected text in quotes, not {show(value)}")
    _check_count(value, place, longest, "characters")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise QueryError(place, "the text is not valid Unicode") from None
    return str(value)


def as_flag(value: Any, place: Place) -> bool:
    if not isinstance(value, bool):
        raise QueryError(place, f"expected true or false, not {show(value)}")
    return value


def as_number(value: Any, place: Place, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise QueryError(place, f"expected a number, not {show(value)}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise QueryError(place, f"expected a finite number, not {show(value)}")
    if not low <= number <= high:
        allowed = f"at least {low:,.0f}" if high == math.inf else f"from {low:,.0f} to {high:,.0f}"
        raise QueryError(place, f"must be {allowed}, not {show(plain_number(number))}")
    return number


def as_count(value: Any, place: Place, low: int, high: int) -> int:
    number = as_number(value, place, low, high)
    if not number.is_integer():
        raise QueryError(place, f"expected a whole number, not {show(number)}")
    return int(number)


def plain_number(number: float) -> int | float:
    """The number as a person writes it: 40, not 40.0."""
    return int(number) if number % 1 == 0 and abs(number) <= 2**53 else number
