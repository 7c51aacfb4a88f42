"""Reading a cell as text, number, time or labels. Each cell is read alone, whatever its column."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from p2pmatch.arrays import Floats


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
    """Seconds since 1970. A time without a zone is in UTC."""
    try:
        moment = datetime.fromisoformat(cell.strip())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return math.nan


def read_numbers(cells: Sequence[str]) -> Floats:
    return np.fromiter(map(read_number, cells), np.float64, len(cells))


def read_times(cells: Sequence[str]) -> Floats:
    return np.fromiter(map(read_time, cells), np.float64, len(cells))
