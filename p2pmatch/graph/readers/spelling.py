"""Numbers and dates as people write them: `1.234,5` and `31/01/2024`.

A cell is rewritten only on the user's word, or in a table without commas for delimiters that
shows its own convention. Otherwise it stays as it is, and `doubt` has something to say about it.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import time

import numpy as np

from p2pmatch.graph.cells import parse_date, read_number
from p2pmatch.graph.packed import Packed
from p2pmatch.graph.readers.options import DateOrder, DecimalMark, ReadOptions
from p2pmatch.graph.readers.report import Report, quote


def _cells(pattern: str) -> re.Pattern[str]:
    """Finds whole cells in `lines_of` a column, with no Python step for each cell."""
    return re.compile(rf"\n *+({pattern}) *+(?=\n)")


def lines_of(cells: Sequence[str]) -> str:
    return "\n" + (cells.text if isinstance(cells, Packed) else "\n".join(cells) + "\n")


_SIGN, _HEAD, _POWER = "[-+−]?", r"[1-9]\d{0,2}", r"(?:[eE][-+]?\d+)?"
_GAPS = " \u00a0\u202f'’"
_NUMBERS: dict[DecimalMark, str] = {
    "comma": rf"{_SIGN}(?:{_HEAD}(?:[.{_GAPS}]\d{{3}})+|\d+)(?:,\d+)?{_POWER}",
    "point": rf"{_SIGN}(?:{_HEAD}(?:[,{_GAPS}]\d{{3}})+|\d+)(?:\.\d+)?{_POWER}",
}
_WHOLE_NUMBER = {mark: re.compile(pattern) for mark, pattern in _NUMBERS.items()}
_PLAIN = {
    "comma": str.maketrans(",−", ".-", "." + _GAPS),
    "point": str.maketrans("−", "-", "," + _GAPS),
}
_DATE_END = r"[-/](?:\d{4}|\d\d)(?:[ ,T].*)?"
_SMALL, _LARGE = "(?:0?[1-9]|1[0-2])", r"(?:1[3-9]|2\d|3[01])"
_UNCLEAR = rf"{_SIGN}{_HEAD}[.,]\d{{3}}"
_SIGNS = {
    "comma": _cells(rf"(?=.*,)(?!{_UNCLEAR} *\n){_NUMBERS['comma']}"),
    "point": _cells(rf"(?=.*[.,])(?!{_UNCLEAR} *\n){_NUMBERS['point']}"),
    "1,234": _cells(rf"{_SIGN}{_HEAD},\d{{3}}"),
    "1.234": _cells(rf"{_SIGN}{_HEAD}(?:\.\d{{3}}){{1,2}}"),
    "1 234": _cells(rf"{_SIGN}{_HEAD}(?:[\u00a0\u202f]\d{{3}})+"),
    "list": _cells(rf"(?!{_NUMBERS['point']} *\n)\d+(?:,\d+){{2,}}"),
    "day-first": _cells(rf"{_LARGE}[-/]{_SMALL}[-/]\d{{4}}(?:[ ,T].*)?"),
    "month-first": _cells(rf"{_SMALL}[-/]{_LARGE}[-/]\d{{4}}(?:[ ,T].*)?"),
}
_NEEDED = {
    "point": ".,",
    "1.234": ".",
    "1 234": "\u00a0\u202f",
    "day-first": "/-",
    "month-first": "/-",
}
"""Characters of which a sign needs one; a comma unless listed. Looking for them is quicker."""
_NUMERIC = _cells(r"[-+−($€£¥]*\d[\d.,\u00a0\u202f '’eE+-]*+[)%$€£]?")
_UNIT = r" ?(?:[%$€£]|°[CF]?)| (?:[kcm]?[gm]|km/h|m?s|min|h|ft|lbs?|EUR|USD|GBP|CHF)"
_DOUBTFUL_DATE = _cells(
    rf"(?!0?(\d+)[-/]0?\2[-/]\d{{4}}){_SMALL}[-/]{_SMALL}{_DATE_END}|\d\d?/\d\d?/\d\d(?:[ ,].*)?"
)
_DATE_NAME = re.compile(
    r"date\b|\bdate|[ _](?:at|on)$|^(?:time|timestamp|day|when|dob|born|birth(?:day)?|died|since"
    r"|until|start|end|due|expires|expiry|(?:join|creat|updat|modifi|open|clos|hir|found|regist"
    r"er|issu|publish|start|end|order|shipp|post|releas)ed)$"
)
_ONLY_SERIALS = re.compile(r"(?:\n+[34]\d{4}(?:\.\d+)?)++\n+")
_ONLY_DECIMALS = re.compile(r"(?:\n++-?\d++(?:,\d++)?+)*+\n++")
_DRESSING = ",−\u00a0\u202f(-$€£¥%° \uff0e"
_DOUBTFUL_NUMBER = _cells(
    rf"(?=.*[,−\u00a0\u202f])(?:{_NUMBERS['comma']}|{_NUMBERS['point']})"
    rf"|\d+\uff0e\d+|\(\d[\d.,]*\)|\d[\d.,]*-|-?[$€£¥] ?-?\d[\d.,]*|-?\d[\d.,]*(?:{_UNIT})"
)


@dataclass(frozen=True)
class Spelling:
    """How a column writes numbers and dates, where that is known."""

    decimal: DecimalMark | None = None
    dates: DateOrder | None = None

    def rewrite(self, cells: Sequence[str], typed: bool = False) -> Sequence[str]:
        """`typed` formats have numbers of their own, whose point is never a thousands mark."""
        if self.decimal is None and self.dates is None:
            return cells
        if self.decimal == "comma" and _ONLY_DECIMALS.fullmatch(lines_of(cells)):
            packed = Packed.of(cells)
            if packed.text.count("\n") == len(packed):
                utf8 = np.frombuffer(packed.text.replace(",", ".").encode(), np.uint8)
                return Packed(utf8, packed.offsets)
        plain = {cell: self._plain(cell) for cell in set(cells)}
        if typed:
            plain |= {cell: cell for cell in plain if not math.isnan(read_number(cell))}
        return list(map(plain.__getitem__, cells))

    def _plain(self, cell: str) -> str:
        if self.decimal and _WHOLE_NUMBER[self.decimal].fullmatch(cell.strip()):
            return cell.strip().translate(_PLAIN[self.decimal])
        if self.dates and re.match(r" *\d\d?(?:[-/]|\.\d\d\.)", cell):
            moment = parse_date(cell, self.dates == "day-first")
            if moment is not None:
                whole_day = moment.time() == time() and not moment.tzinfo and ":" not in cell
                return (moment.date() if whole_day else moment).isoformat()
        return cell


def doubt(name: str, cells: Sequence[str], text: str) -> tuple[int, str] | None:
    """The first cell that looks like a number or date but cannot be read as one, and why."""
    if ("/" in text or "-" in text) and (found := _DOUBTFUL_DATE.search(text)):
        shown = [order for order in ("day-first", "month-first") if _SIGNS[order].search(text)]
        fix = shown[0] if len(shown) == 1 else "day-first or --dates month-first"
        reason = f"is an ambiguous date, which no date term will match; pass --dates {fix}"
    elif any(mark in text for mark in _DRESSING) and (found := _DOUBTFUL_NUMBER.search(text)):
        if not _mostly_numbers(cells, text) and not _mostly(_DOUBTFUL_NUMBER, cells, text):
            return None
        marks = [mark for mark, number in _WHOLE_NUMBER.items() if number.fullmatch(found[1])]
        fix = " or ".join(f"--decimal {mark}" for mark in marks)
        reason = "is not a plain number, so no numeric term will match it; "
        reason += f"pass {fix}" if fix else "write it like -1234.5"
    elif (
        _DATE_NAME.search(name)
        and _ONLY_SERIALS.fullmatch(text)
        and (found := _NUMERIC.search(text))
    ):
        reason = "may be a spreadsheet's day number, not a date; if so, format it as a date there"
    else:
        return None
    return _position(cells, found), f"{quote(found[1])} in column {quote(name)} {reason}"


def _mostly(pattern: re.Pattern[str], cells: Sequence[str], text: str) -> bool:
    return 2 * len(pattern.findall(text)) >= len(cells) - cells.count("")


def _mostly_numbers(cells: Sequence[str], text: str) -> bool:
    return _mostly(_NUMERIC, cells, text)


def _position(cells: Sequence[str], found: re.Match[str]) -> int:
    wanted = found[0][1:]
    return next(position for position, cell in enumerate(cells) if wanted in cell.split("\n"))


class SpellingDetector:
    """Looks through a whole table for cells that show how its columns are spelled."""

    def __init__(self, options: ReadOptions, report: Report, semicolons: bool) -> None:
        self._options, self._report, self._semicolons = options, report, semicolons
        self._seen: defaultdict[str, dict[str, tuple[int, str]]] = defaultdict(dict)

    def look(self, columns: Mapping[str, Sequence[str]], lines: Sequence[int]) -> None:
        for name, cells in columns.items():
            seen, text = self._seen[name], lines_of(cells)
            if "comma" in seen and _ONLY_DECIMALS.fullmatch(text):
                continue
            for sign, pattern in _SIGNS.items():
                possible = sign not in seen and any(c in text for c in _NEEDED.get(sign, ","))
                found = pattern.search(text) if possible else None
                if found and (sign.endswith("first") or _mostly_numbers(cells, text)):
                    seen[sign] = lines[_position(cells, found)], found[1]

    def spellings(self) -> dict[str, Spelling]:
        return {
            name: Spelling(
                self._options.decimal or self._decimal(name),
                self._options.dates or self._dates(name),
            )
            for name in self._seen
        }

    def _dates(self, name: str) -> DateOrder | None:
        seen = self._seen[name]
        if ("day-first" in seen) == ("month-first" in seen):
            return None
        return "day-first" if "day-first" in seen else "month-first"

    def _decimal(self, name: str) -> DecimalMark | None:
        seen = self._seen[name]
        own = [mark for mark in _NUMBERS if mark in seen]
        unclear = seen.get("1,234") or seen.get("1.234")
        if "list" in seen:
            return None
        if len(own) == 1 or (own and not unclear):
            return own[0]
        if unclear:
            return self._settle(name, *unclear)
        return "point" if "1 234" in seen else None

    def _settle(self, name: str, line: int, cell: str) -> DecimalMark | None:
        """Decide by the rest of the table what `1,234` or `1.234` means."""
        shown = [mark for mark in _NUMBERS if self._any_column(mark)]
        semicolons, has_comma = self._semicolons, "," in cell
        if not has_comma and (shown == ["point"] or not (shown or semicolons)):
            return None
        subject = f"{quote(cell)} in column {quote(name)}"
        if not shown and semicolons and not {"1,234", "1.234"} <= self._seen[name].keys():
            shown = ["comma" if has_comma else "point"]
        if len(shown) != 1:
            fix = "pass --decimal comma or --decimal point"
            raise self._report.error(f"{subject} may hold decimals or thousands; {fix}", line)
        mark, other = shown[0], "point" if shown == ["comma"] else "comma"
        if not (has_comma and mark == "comma" and self._any_column("comma")):
            reading = Spelling(mark).rewrite([cell])[0]
            fix = f"if wrong, pass --decimal {other}"
            self._report.warn(f"{subject} is read as {reading}; {fix}", line)
        return mark

    def _any_column(self, sign: str) -> bool:
        return any(sign in seen for seen in self._seen.values())
