"""Zeek's tab-separated logs, in which a connection is an edge from originator to responder.

Lines that start with `#` describe those after them, and may come again where logs were joined.
"""

import re
from collections.abc import Iterator
from itertools import groupby

from p2pmatch.graph.readers.header import missing_header, read_header
from p2pmatch.graph.readers.lines import Lines
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.table import Row, blocks_of, read_table

_ESCAPES = re.compile(r"(?:\\x[0-9a-fA-F]{2})+|\\\\")


def read_zeek(file: SourceFile) -> None:
    intake = file.intake
    intake.typed = False
    settings = {"separator": "\t", "unset_field": "-", "empty_field": "(empty)"}
    with file.text() as text:
        lines = ((n, line.rstrip("\r\n")) for n, line in enumerate(Lines(text, intake.report), 1))
        for describes, run in groupby(lines, lambda pair: pair[1].startswith("#")):
            if describes:
                for _, line in run:
                    name, value = [*re.split(r"\W", line[1:], maxsplit=1), ""][:2]
                    settings[name] = _unescape(value) if name == "separator" else value
                continue
            if not settings.get("fields") or not settings["separator"]:
                raise intake.report.error("no #fields line above the rows of this Zeek log")
            names = settings["fields"].split(settings["separator"])
            header = read_header(names, "", intake.options)
            if header is None:
                raise intake.report.error(missing_header("", ",".join(names)))
            read_table(header, blocks_of(_rows(run, settings), len(names), intake.report), intake)


def _rows(lines: Iterator[tuple[int, str]], settings: dict[str, str]) -> Iterator[Row]:
    blank = dict.fromkeys((settings["unset_field"], settings["empty_field"]), "").get
    for number, line in lines:
        cells = line.split(settings["separator"])
        cells = list(map(blank, cells, cells))
        yield number, list(map(_unescape, cells)) if "\\" in line else cells


def _unescape(cell: str) -> str:
    def plain(found: re.Match[str]) -> str:
        if found[0] == "\\\\":
            return "\\"
        return bytes.fromhex(found[0].replace("\\x", "")).decode(errors="backslashreplace")

    return _ESCAPES.sub(plain, cell)
