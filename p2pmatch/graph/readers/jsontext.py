"""Parsing JSON a piece at a time.

One call to the parser holds the interpreter's lock, and a peer must go on answering meanwhile. So
a value is parsed whole only if it lies within the buffer; a larger one is entered, and its members
are parsed in runs. This also finds an endless string before it has filled the memory.
"""

import json
import re
from contextlib import suppress
from typing import Any, TextIO

from p2pmatch.graph.readers.options import DEEPEST_NESTING, LONGEST_LINE
from p2pmatch.graph.readers.report import Report

_CHUNK = 1 << 19
_SPACE = re.compile(r"[ \t\r\n]*")
_NUMBER_GOES_ON = re.compile(r"[\d.eE+-]*\Z")
_decode = json.JSONDecoder().raw_decode
TOO_DEEP = "the JSON is nested too deeply, or has a number too long"


class JsonText:
    def __init__(self, text: TextIO, report: Report) -> None:
        self._text, self._report = text, report
        self._buffer, self._at, self._ended = "", 0, False
        self._line, self._column = 1, 0
        """Where the buffer starts."""
        self._may_run = True

    def peek(self) -> str:
        """The next character other than a space, or nothing at the end."""
        while True:
            self._at = _SPACE.match(self._buffer, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._buffer) or not self._fill():
                return self._buffer[self._at : self._at + 1]

    def value(self, depth: int = 0) -> Any:
        first = self.peek()
        while True:
            try:
                value, end = _decode(self._buffer, self._at)
                if self._ended or not _NUMBER_GOES_ON.match(self._buffer, end):
                    self._at = end
                    return value
            except json.JSONDecodeError as error:
                if self._ended:
                    raise self.error(error.msg, error.pos) from None
                if first in "[{" and len(self._buffer) - self._at >= _CHUNK:
                    return self._members(first, depth + 1)
                is_cut = error.msg.startswith("Unterminated") or error.pos > len(self._buffer) - 12
                if not is_cut:
                    raise self.error(error.msg, error.pos) from None
            except (ValueError, RecursionError):
                raise self._report.error(TOO_DEEP) from None
            if len(self._buffer) - self._at > LONGEST_LINE:
                reason = f"a string is longer than the limit of {LONGEST_LINE:,} characters"
                raise self._report.error(reason, self._place(self._at)[0])
            self._fill()

    def error(self, reason: str, position: int | None = None) -> Exception:
        line, column = self._place(self._at if position is None else position)
        return self._report.error(f"not valid JSON at column {column + 1}: {reason}", line)

    def _members(self, opening: str, depth: int) -> Any:
        if depth > DEEPEST_NESTING:
            raise self._report.error(TOO_DEEP)
        self._at += 1
        closing, members = "]" if opening == "[" else "}", []
        more = self.peek() != closing
        while more:
            if opening == "[":
                members += self._run() or [self.value(depth)]
            else:
                if self.peek() != '"':
                    raise self.error("Expecting property name enclosed in double quotes")
                name = self.value(depth)
                self._expect(":")
                members.append((name, self.value(depth)))
            if more := self.peek() != closing:
                self._expect(",")
        self._at += 1
        return members if opening == "[" else dict(members)

    def _run(self) -> list[Any]:
        """The list's objects up to the last few in the buffer. A wrong cut does not parse."""
        may_run, self._may_run, end = self._may_run, False, len(self._buffer)
        for _ in range(3 if may_run else 0):
            if (end := self._buffer.rfind("},", self._at, end)) < 0:
                break
            with suppress(ValueError, RecursionError):
                run: list[Any] = json.loads(f"[{self._buffer[self._at : end + 1]}]")
                self._at = end + 1
                return run
        return []

    def _expect(self, mark: str) -> None:
        if self.peek() != mark:
            raise self.error(f"Expecting {mark!r} delimiter")
        self._at += 1

    def _place(self, position: int) -> tuple[int, int]:
        last = self._buffer.rfind("\n", 0, position)
        column = position - last - 1 if last >= 0 else self._column + position
        return self._line + self._buffer.count("\n", 0, position), column

    def _fill(self) -> bool:
        self._line, self._column = self._place(self._at)
        rest = self._buffer[self._at :]
        more = self._text.read(max(_CHUNK, len(rest)))
        self._buffer, self._at, self._ended, self._may_run = rest + more, 0, not more, True
        return bool(more)
