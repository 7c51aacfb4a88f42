"""The words of `WHERE` and `RETURN`, read by hand so that a peer need not load Lark."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from p2pmatch.errors import InputError
from p2pmatch.graph.cells import attribute_name
from p2pmatch.query import limits
from p2pmatch.query.checks import show, suggest
from p2pmatch.query.expressions import Variable
from p2pmatch.query.times import UNIT_NAMES

Fail: TypeAlias = Callable[[int, str], InputError]
"""Makes the error for a fault at an offset."""
Scope: TypeAlias = Mapping[str, Variable | str]
"""What each name stands for, or why it cannot be used."""

STRING = r""""(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+'|“[^”\n]*+”|\u2018[^’\n]*+’"""
BACKTICKED = r"`(?:[^`]|``)*+`"
WORD = r"[^\W\d][\w\u0300-\u036f]*+"
GAP = r"(?:\s++|(?://|#)[^\n]*+|/\*(?s:.*?)\*/)*+"
_TOKEN = re.compile(
    GAP
    + "(?:"
    + "|".join(
        f"(?P<{kind}>{pattern})"
        for kind, pattern in {
            "string": STRING,
            "quoted": BACKTICKED,
            "date": r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?",
            "duration": rf"(?: ?[0-9]++(?:\.[0-9]++)? ?(?i:{'|'.join(UNIT_NAMES)})(?![^\W\d]))++",
            "number": r"(?:[0-9]++(?:\.[0-9]++)?|\.[0-9]++)(?:[eE][+-]?[0-9]++)?",
            "word": WORD,
            "sign": r"<>|<=|>=|!=|==|=~|\+-|\+/-|/\*|\S",
            "end": r"\Z",
        }.items()
    )
    + ")"
)
_SYNONYMS = {"!=": "<>", "+/-": "+-", "±": "+-"}
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4}|.)")
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", "b": "\b", "f": "\f"} | {c: c for c in "\\/'\""}

_LACKING = (
    "WITH UNWIND UNION CALL CREATE MERGE DELETE DETACH SET REMOVE FOREACH LOAD USE USING SKIP "
    "OFFSET CASE XOR EXISTS EXPLAIN PROFILE"
)
UNSUPPORTED = {word: f"{word} is not supported" for word in _LACKING.split()} | {
    "OPTIONAL": "OPTIONAL MATCH is not supported",
    "$": "parameters are not supported; write the value itself",
}
_ADVICE = UNSUPPORTED | {
    "=~": "regular expressions (=~) are not supported",
    "%": "the remainder (%) is not supported",
    "^": "powers (^) are not supported",
    "==": "equality is written =",
    "&": "write AND",
    **dict.fromkeys(("LIMIT", "ORDER"), "this belongs at the end, after RETURN and its columns"),
    "/*": "this comment is never closed",
    "BETWEEN": "BETWEEN is not supported; write low <= x <= high",
    **dict.fromkeys("\"'`“\u2018", "this quote is never closed"),
}
_INSTEAD = {
    "type": "a link's type is r.label",
    "labels": "a node's labels are n.label",
    "id": "a node's id is n.id",
    "elementid": "a node's id is n.id",
    "exists": "for a property write IS NOT NULL, and for no edge NOT (a)-->(b)",
    "duration": "write a duration as 24h or 7d",
    "tolower": "text is compared without regard to case anyway",
    "toupper": "text is compared without regard to case anyway",
    "tointeger": "a cell that reads as a number is compared as one anyway",
    "tofloat": "a cell that reads as a number is compared as one anyway",
}


def unquote(written: str, offset: int, fail: Fail) -> str:
    """The text inside quotes or backticks."""
    if written[0] == "`":
        return written[1:-1].replace("``", "`")

    def unescape(escape: re.Match[str]) -> str:
        if len(escape[1]) > 1:
            return chr(int(escape[1][1:], 16))
        if escape[1] not in _ESCAPED:
            raise fail(offset + 1 + escape.start(), r"unknown escape; a backslash is written \\")
        return _ESCAPED[escape[1]]

    # JSON spells a character beyond U+FFFF as two escapes; UTF-16 joins them.
    units = _ESCAPE.sub(unescape, written[1:-1]).encode("utf-16-le", "surrogatepass")
    return units.decode("utf-16-le", "surrogatepass")


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    start: int

    @property
    def key(self) -> str:
        """What it is as a keyword or sign."""
        return _SYNONYMS.get(self.text, self.text.upper())

    @property
    def stop(self) -> int:
        return self.start + len(self.text)


class Tokens:
    """A cursor over part of a text. `next` is the first token not yet taken."""

    def __init__(self, text: str, start: int, stop: int, scope: Scope, fail: Fail) -> None:
        self.text, self.stop, self.scope, self.fail = text, stop, scope, fail
        self.jump(start)

    def jump(self, offset: int) -> None:
        self.taken_to, self.next = offset, self._read(offset)

    def _read(self, offset: int) -> Token:
        found = _TOKEN.match(self.text, offset, self.stop)
        assert found and found.lastgroup
        start = offset if found.lastgroup == "end" else found.start(found.lastgroup)
        return Token(found.lastgroup, found[found.lastgroup], start)

    @property
    def second(self) -> Token:
        return self._read(self.next.stop)

    @property
    def at_call(self) -> bool:
        return self.next.kind == "word" and self.second.key == "("

    def take(self) -> Token:
        token = self.next
        self.jump(token.stop)
        return token

    def accept(self, *keys: str) -> Token | None:
        return self.take() if self.next.key in keys else None

    def expect(self, key: str) -> None:
        if not self.accept(key):
            raise self.unexpected(key if key.isalpha() else show(key))

    def unexpected(self, wanted: str) -> InputError:
        token = self.next
        found = f"not {show(token.text)}" if token.text else "but the text ends"
        return self.fail(token.start, _ADVICE.get(token.key, f"expected {wanted}, {found}"))

    def unknown_function(self) -> InputError:
        name = self.next.text
        instead = f"; {_INSTEAD[name.lower()]}" if name.lower() in _INSTEAD else ""
        return self.fail(self.next.start, f"the function {name[:60]}() is not supported{instead}")

    def content(self, token: Token, longest: int) -> str:
        quoted = token.kind in ("string", "quoted")
        text = unquote(token.text, token.start, self.fail) if quoted else token.text
        if len(text) > longest:
            raise self.fail(token.start, f"the text is over the limit of {longest:,} characters")
        if re.search("[\ud800-\udfff]", text):
            raise self.fail(token.start, "the text is not valid Unicode")
        return text

    def name(self, longest: int = limits.MAX_NAME) -> str:
        if self.next.kind not in ("word", "quoted", "string"):
            raise self.unexpected("a name")
        return self.content(self.take(), longest)

    def variable(self) -> Variable:
        """`a` or `a.attribute`."""
        first = self.next
        name = self.name()
        part = self.scope.get(name)
        if part is None:
            quotes = "" if self.next.key == "." else "text needs quotes, or else "
            reason = f"no node or link is called {show(name)}; {quotes}{suggest(name, self.scope)}"
            raise self.fail(first.start, UNSUPPORTED.get(first.key, reason))
        if isinstance(part, str):
            raise self.fail(first.start, part)
        if not self.accept("."):
            return part
        if not (attribute := attribute_name(self.name())):
            raise self.fail(first.start, "an attribute needs a name")
        if self.next.key == ".":
            reason = "parts of a value, such as .year, are not supported"
            raise self.fail(self.next.start, f"{reason}; a name with a dot needs `backticks`")
        return replace(part, attribute=attribute)
