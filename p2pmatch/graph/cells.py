"""Reading a cell as text, number, time or labels. Each cell is read alone, whatever its column."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone

import numpy as np

from p2pmatch.arrays import Floats

_DATE_LIKE = re.compile(r"\d{8}$|(?![-+]?\d*+\.?\d*+$)\D*\d")
_ZONED_DAY = re.compile(r"\d{4}-\d\d-\d\d(?:[zZ]|[-+]\d\d(?::?\d\d)?)")
# The spellings of a date other than ISO 8601.
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_CLOCK = (
    r"(?:(?:t|:|,? +(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt)?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR, _DAY = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_SPELLINGS = [
    re.compile(_WEEKDAY + date + _CLOCK)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        rf"(?P<first>\d\d?)[-/](?P<other>\d\d?)[-/]{_YEAR}",
        rf"{_DAY}\.?[-/ ](?P<month>[a-z]{{3,9}})[.,]?[-/ ]{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})\.? {_DAY},? {_YEAR}",
    )
]
_LONGEST_DATE = 64
_FIRST_SHORT_YEAR = 1969  # As in POSIX: 69 is 1969, and 68 is 2068.


def fold(text: str) -> str:
    """Text as it is compared: NFC-normalised, trimmed and case-folded."""
    return unicodedata.normalize("NFC", text).strip().casefold()


def attribute_name(header: str) -> str:
    """The name under which an attribute is stored and asked for."""
    return unicodedata.normalize("NFC", header).strip().lower()


def split_labels(cell: str) -> list[str]:
    return re.split("[|;]", cell)


def read_number(cell: str) -> float:
    try:
        number = float(cell)
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def read_time(cell: str) -> float:
    """Seconds since 1970, from any spelling that can mean only one moment. No zone means UTC."""
    text = cell.strip()
    # `fromisoformat` would take some long numbers for a date and a time run together.
    if not _DATE_LIKE.match(text):
        return math.nan
    # It would also take the zone of a date without a time for the time.
    if 10 < len(text) < 17 and _ZONED_DAY.fullmatch(text):
        text = f"{text[:10]}T00:00{text[10:].upper()}"
    try:
        moment: datetime | None = datetime.fromisoformat(text)
    except ValueError:
        moment = parse_date(text)
    if moment is None:
        return math.nan
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def read_numbers(cells: Sequence[str]) -> Floats:
    numbers = np.full(len(cells), np.nan)
    # Most columns that are asked for numbers hold nothing else, after their one empty value.
    start = int(bool(cells) and not cells[0])
    try:
        numbers[start:] = np.fromiter(map(float, cells[start:]), np.float64)
    except ValueError:
        return np.fromiter(map(read_number, cells), np.float64, len(cells))
    numbers[np.isinf(numbers)] = np.nan
    return numbers


def read_times(cells: Sequence[str]) -> Floats:
    return np.fromiter(map(read_time, cells), np.float64, len(cells))


def with_unix_seconds(times: Floats, numbers: Floats) -> Floats:
    """Cells as they are read against a date: a number of nine or ten digits is Unix seconds."""
    return np.where((numbers >= 1e8) & (numbers < 1e10), numbers, times)


def parse_date(cell: str, day_first: bool | None = None) -> datetime | None:
    """The moment that a cell names, if it can mean only one.

    `01/02/2024` and years of two digits are read only once `day_first` is stated.
    """
    text = cell.strip().lower()
    if len(text) > _LONGEST_DATE:
        return None
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            parts = {name: part for name, part in found.groupdict().items() if part}
            try:
                return _day(parts, day_first).replace(tzinfo=_zone(parts)) + _time_of_day(parts)
            except (ValueError, OverflowError):
                return None
    return None


def _day(parts: dict[str, str], day_first: bool | None) -> datetime:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        if day_first is None:
            raise ValueError("any of the numbers could be the year")
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    if "month" in parts:
        return datetime(year, _MONTHS.get(parts["month"]) or int(parts["month"]), int(parts["day"]))
    first, other = int(parts["first"]), int(parts["other"])
    if day_first is None:
        if first != other and max(first, other) <= 12:
            raise ValueError("either number could be the month")
        day_first = first > 12
    return datetime(year, other, first) if day_first else datetime(year, first, other)


def _time_of_day(parts: dict[str, str]) -> timedelta:
    hour, minute = int(parts.get("hour", 0)), int(parts.get("minute", 0))
    second = float(parts.get("second", "0").replace(",", "."))
    if hour > (12 if "half" in parts else 23) or minute > 59 or second >= 60:
        raise ValueError("not a time of day")
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _zone(parts: dict[str, str]) -> timezone | None:
    if "offset" not in parts:
        return UTC if "zone" in parts else None
    offset = parts["offset"].replace(":", "")
    size = timedelta(hours=int(offset[1:3]), minutes=int(offset[3:] or 0))
    return timezone(-size if offset[0] == "-" else size)
