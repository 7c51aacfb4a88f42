"""Reading a cell as text, number, time or labels. Each cell is read alone, whatever its column."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.graph.dates import parse_date

_DATE_LIKE = re.compile(r"\d{8}$|(?![-+]?\d*+\.?\d*+$)\D*\d")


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
