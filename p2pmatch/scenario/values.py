"""Times, rates, shares, names and link conditions, as a scenario writes them."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from typing import Any

from p2pmatch.network.endpoint import T
from p2pmatch.query.checks import Place, QueryError, as_list, as_number, as_text, show, suggest
from p2pmatch.query.times import DAY, read_duration
from p2pmatch.sim import PROFILES

MOST_PEERS = 256
LONGEST_TEXT = 4096
_RATE = re.compile(r"(\d{1,12}(?:\.\d+)?) ?([kmg]?)bit(?:/s)?", re.IGNORECASE)
_PERCENT = re.compile(r"(\d{1,3}(?:\.\d+)?) ?%")


def optional(
    table: Mapping[str, Any], place: Place, key: str, read: Callable[..., T], *limits: Any
) -> T | None:
    return read(table[key], (*place, key), *limits) if key in table else None


def as_time(value: Any, place: Place) -> float:
    seconds = read_duration(value[:100]) if isinstance(value, str) else value
    if isinstance(value, str) and math.isnan(seconds):
        raise QueryError(place, f'expected a time such as "300ms" or "2m", not {show(value)}')
    return as_number(seconds, place, 0, DAY)


def as_span(value: Any, place: Place) -> float:
    if seconds := as_time(value, place):
        return seconds
    raise QueryError(place, "must be longer than 0")


def as_rate(value: Any, place: Place) -> float | None:
    if value == "unlimited":
        return None
    if isinstance(value, str):
        if not (found := _RATE.fullmatch(value.strip())):
            wanted = 'a rate such as "9.6kbit", "2Mbit" or "unlimited"'
            raise QueryError(place, f"expected {wanted}, not {show(value)}")
        value = float(found[1]) * 1000 ** " kmg".index(found[2].lower() or " ")
    return as_number(value, place, 1)


def as_share(value: Any, place: Place) -> float:
    if isinstance(value, str):
        found = _PERCENT.fullmatch(value.strip())
        if not found or float(found[1]) > 100:
            raise QueryError(place, f'expected a share from "0%" to "100%", not {show(value)}')
        return float(found[1]) / 100
    return as_number(value, place, 0, 1)


def as_choice(value: Any, place: Place, known: Collection[str], what: str) -> str:
    word = as_text(value, place, LONGEST_TEXT)
    if word not in known:
        advice = suggest(word, known) if known else "there is none"
        raise QueryError(place, f"{show(word)} is no {what}; {advice}")
    return word


def as_texts(value: Any, place: Place) -> list[str]:
    """One text, or a list of at least one."""
    texts = as_list([value] if isinstance(value, str) else value, place, MOST_PEERS, "names")
    if not texts:
        raise QueryError(place, "the list is empty")
    return [as_text(text, place, LONGEST_TEXT) for text in texts]


def as_choices(value: Any, place: Place, known: Collection[str], what: str) -> list[str]:
    words = [as_choice(word, place, known, what) for word in as_texts(value, place)]
    check_distinct(words, place)
    return words


def check_distinct(names: list[str], place: Place) -> None:
    for name in names:
        if names.count(name) > 1:
            raise QueryError(place, f"{show(name)} is named twice")


def link_changes(table: Mapping[str, Any], place: Place) -> dict[str, Any]:
    """The fields of `Conditions` that a table sets: a profile's, and then its own."""
    changes: dict[str, Any] = {}
    if profile := optional(table, place, "profile", as_choice, PROFILES, "profile"):
        changes = asdict(PROFILES[profile])
        del changes["cut"]
    readers = {"latency": as_time, "jitter": as_time, "bandwidth": as_rate}
    readers |= dict.fromkeys(("loss", "duplicate", "reorder"), as_share)
    return changes | {
        key: read(table[key], (*place, key)) for key, read in readers.items() if key in table
    }
