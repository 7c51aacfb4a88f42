"""Moments and durations as a query writes them."""

import math
import re
from datetime import datetime, timedelta

from p2pmatch.query.checks import plain_number

DAY = 86_400.0
_UNITS = {
    ("w", "week", "weeks"): 7 * DAY,
    ("d", "day", "days"): DAY,
    ("h", "hr", "hrs", "hour", "hours"): 3600.0,
    ("m", "min", "mins", "minute", "minutes"): 60.0,
    ("s", "sec", "secs", "second", "seconds"): 1.0,
    ("ms",): 0.001,
    ("y", "year", "years"): 365.25 * DAY,
}
_SECONDS = {name: seconds for names, seconds in _UNITS.items() for name in names}
UNIT_NAMES = tuple(_SECONDS)
_PART = r"(\d+(?:\.\d+)?|\.\d+) *([A-Za-z]+) *"


def read_duration(text: str) -> float:
    """The seconds in text such as "2h" or "1h 30m", or NaN."""
    if not re.fullmatch(f"(?:{_PART})+", text.strip()):
        return math.nan
    # "1M" is a month to some and a minute to others, so it is neither.
    return sum(
        float(amount) * (math.nan if unit == "M" else _SECONDS.get(unit.lower(), math.nan))
        for amount, unit in re.findall(_PART, text)
    )


def write_duration(seconds: float) -> str | float:
    """With the largest unit that says it exactly, or else as a number of seconds."""
    for unit in "dhms":
        if seconds % _SECONDS[unit] == 0 and seconds < 2**53:
            return f"{seconds / _SECONDS[unit]:.0f}{unit}"
    return plain_number(seconds)


def write_time(seconds: float) -> str:
    """ISO text that reads back the same. Raises `OverflowError` outside the years 1 to 9999."""
    moment = datetime(1970, 1, 1) + timedelta(seconds=seconds)
    return f"{moment.isoformat()}Z".removesuffix("T00:00:00Z")


def looks_like_date(text: str) -> bool:
    """Whether text starts as an ISO date does. Digits alone, such as 20240301, are a number."""
    return re.match(r"\d{4}-\d\d-\d\d", text) is not None
