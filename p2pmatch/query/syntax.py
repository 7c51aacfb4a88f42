"""Turns pattern text into its JSON form, or says where and why it cannot.

`parse_tree` gives the syntax tree, and its `Translation` remembers where each part stood.
"""

import re
from collections.abc import Collection
from functools import cache
from importlib.resources import files
from itertools import count
from typing import Any, TypeAlias, cast

from lark import Lark, Token, Tree, UnexpectedInput
from lark.parsers.lalr_interactive_parser import InteractiveParser

from p2pmatch.errors import InputError
from p2pmatch.query import limits
from p2pmatch.query.checks import Place, QueryError, show
from p2pmatch.query.source import SourceText, read_numeral
from p2pmatch.query.times import looks_like_date

Branch: TypeAlias = Tree[Token]

_DESCRIPTIONS = {
    "WORD": "a name",
    "BACKTICKED": "a name",
    "NUMBER": "a number",
    "STRING": "text in quotes",
    "QUANTITY": "a duration",
    "DATE": "a date",
    "_DATE_OF": "a date",
    "BOOLEAN": "a truth value",
    "_PLUS_MINUS": '"+-"',
    "$END": "the end",
}

# What people write instead: (text at the fault, a terminal that would have fitted, advice).
_ADVICE = [
    (r"where\s+not\b", "$END", "there is no WHERE; add an absent link as in: , NOT (a)-->(b)"),
    (r"where\b", None, "there is no WHERE; put terms in the node or link: (a {age: >= 40})"),
    (r"return\b", "$END", "leave out RETURN; every node of a match is listed"),
    (r"(limit|skip|order)\b", "$END", "matches come cheapest first; choose how many with -k"),
    (r"optional\b", None, "OPTIONAL MATCH is not supported"),
    (r"(create|merge|delete|set|with|unwind)\b", "_MATCH", "only patterns are read, not clauses"),
    (r"/\*", None, "this comment is never closed"),
    (r"[\"'`“\u2018]", "STRING", "this quote is never closed"),
    (r"null\b", "BOOLEAN", "a term cannot ask for no value; for an open range write 5.. or ..5"),
    (r"[<>]", "BOOLEAN", "a term has no strict < or >; its ranges (>=, <=, ..) include their ends"),
    (r"\$", "BOOLEAN", "there are no parameters; write the value itself"),
    (r"[^\W\d]\w*\.[^\W\d]", "BOOLEAN", "a term cannot compare with another part of the match"),
    (r"[^\W\d]\w*\(", "BOOLEAN", "functions are not supported in a term"),
    (r"[^\W\d]", "BOOLEAN", "text needs quotes"),
    (r"[:&]", "VBAR", "two labels at once are not supported; one with a colon is written `ub:A`"),
    (r"[>(]", "MINUS", "a link is written -->, <--, -- or -[:label]->"),
    (r"[-./]\w", "VBAR", "a label with punctuation needs `backticks` or quotes"),
    (r"[,}]", "BOOLEAN", 'expected a value, such as 40, ~40, 30..50, "Acme" or ~"Acme"'),
    (r"\d", "WORD", "a name that starts with a digit needs `backticks`"),
    (r"=", "COLON", "a term is written name: value"),
]
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4}|.)")
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", "b": "\b", "f": "\f"} | {c: c for c in "\\/'\""}


@cache
def _parser() -> Lark:
    grammar = files(__package__).joinpath("pattern.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", propagate_positions=True)


def parse_tree(source: SourceText) -> Branch:
    parser: Any = _parser().parse_interactive(source.text)
    try:
        _feed(parser, source)
        return cast(Branch, parser.feed_eof())
    except UnexpectedInput as error:
        ended = getattr(error, "token", None) == Token("$END", "")
        offset = len(source.text.rstrip()) if ended else error.pos_in_stream or 0
        raise source.error(offset, _explain(source.text[offset:], parser.accepts())) from None


def _feed(parser: InteractiveParser, source: SourceText) -> None:
    """Feed every token, but give up as soon as the text is plainly past a limit."""
    mentions = items = 0
    for token in parser.iter_parse():
        mentions += token == "("
        items = 0 if token in ("(", "[") else items + (token in (",", "|"))
        if mentions > limits.MAX_NODES + 2 * limits.MAX_LINKS:
            most = f"{limits.MAX_NODES} nodes and {limits.MAX_LINKS} links"
            raise source.error(token.start_pos or 0, f"the pattern is over the limit of {most}")
        if items > 2 * limits.MAX_OPTIONS:
            most = f"{limits.MAX_OPTIONS:,} values"
            raise source.error(token.start_pos or 0, f"the list is over the limit of {most}")


def _explain(rest: str, accepted: Collection[str]) -> str:
    for sign, fitting, advice in _ADVICE:
        if (fitting is None or fitting in accepted) and re.match(sign, rest, re.IGNORECASE):
            return advice
    *others, last = sorted({_describe(terminal) for terminal in accepted})
    wanted = f"{', '.join(others)} or {last}" if others else last
    found = re.match(r"\w+|.", rest, re.DOTALL)
    return f"expected {wanted}, " + (f"not {show(found[0])}" if found else "but the pattern ends")


def _describe(terminal: str) -> str:
    if terminal in _DESCRIPTIONS:
        return _DESCRIPTIONS[terminal]
    pattern = _parser().get_terminal(terminal).pattern
    return show(pattern.value) if pattern.type == "str" else terminal.lstrip("_")


def _parts(branch: Branch) -> list[Any]:
    """The children, with None for each optional part that was left out."""
    return branch.children


def _offset(part: Branch | Token) -> int:
    return (part.start_pos or 0) if isinstance(part, Token) else part.meta.start_pos


class Translation:
    """`document` is what the text says. It is not validated yet."""

    def __init__(self, source: SourceText, tree: Branch) -> None:
        self._source = source
        self._offsets: dict[Place, int] = {(): _offset(tree)}
        self.document: dict[str, Any] = {"nodes": {}, "links": []}
        taken = {self._text(name) for node in tree.find_data("node") if (name := _parts(node)[0])}
        self._spare_names = (name for i in count(1) if (name := f"_{i}") not in taken)
        for part in _parts(tree):
            if part.data == "path":
                self._path(part)
            else:
                self._offsets["max_missing",] = _offset(part)
                self.document["max_missing"] = self._value(_parts(part)[0])

    def locate(self, error: QueryError) -> InputError:
        """A fault that validation found in the document, as an error that points at the text."""
        place = error.place
        while place not in self._offsets:
            place = place[:-1]
        return self._source.error(self._offsets[place], str(error))

    def _error(self, part: Branch | Token, reason: str) -> InputError:
        return self._source.error(_offset(part), reason)

    def _path(self, path: Branch) -> None:
        mark, *steps = _parts(path)
        flags = {"absent" if mark.type == "NOT" else "required": True} if mark else {}
        if "absent" in flags and len(steps) != 3:
            raise self._error(mark, "NOT takes exactly one link, as in NOT (a)-->(b)")
        if "required" in flags and len(steps) == 1:
            raise self._error(mark, "REQUIRED is for links; require a term with !, as in (a:User!)")
        names = [self._node(node) for node in steps[::2]]
        for link, left, right in zip(steps[1::2], names, names[1:], strict=False):
            self.document["links"].append(self._link(link, left, right) | flags)

    def _node(self, node: Branch) -> str:
        written, labels, terms = _parts(node)
        name = self._text(written) if written else next(self._spare_names)
        self._offsets.setdefault(("nodes", name), _offset(node))
        self._add_terms(self.document["nodes"].setdefault(name, {}), ("nodes", name), labels, terms)
        return name

    def _link(self, link: Branch, left: str, right: str) -> dict[str, Any]:
        leftwards, detail, rightwards = _parts(link)
        _, labels, hops, terms = _parts(detail) if detail else [None] * 4
        place = "links", len(self.document["links"])
        self._offsets[place] = _offset(link)
        where: dict[str, Any] = {}
        self._add_terms(where, (*place, "where"), labels, terms)
        source, target = (right, left) if leftwards and not rightwards else (left, right)
        return {
            "source": source,
            "target": target,
            "where": where,
            "directed": bool(leftwards) != bool(rightwards),
            "max_hops": self._max_hops(hops) if hops else 1,
        }

    def _max_hops(self, hops: Branch) -> Any:
        fewest, up_to = _parts(hops)
        most = _parts(up_to)[0] if up_to else fewest
        if most is None:
            raise self._error(hops, "a path needs a longest length, as in [*..3]")
        if fewest not in (None, "1"):
            raise self._error(fewest, "a least path length other than 1 is not supported")
        return self._value(most)

    def _add_terms(
        self, known: dict[str, Any], place: Place, labels: Branch | None, terms: Branch | None
    ) -> None:
        stated = [("label", self._labels(labels), labels)] if labels else []
        for term in _parts(terms) if terms else []:
            stated.append((self._text(_parts(term)[0]), self._term(term), term))
        for name, fields, part in stated:
            if known.setdefault(name, fields) != fields:
                raise self._error(part, f"there is already another term on {show(name)}")
            self._offsets.setdefault((*place, name), _offset(part))

    def _labels(self, labels: Branch) -> dict[str, Any]:
        *names, required = _parts(labels)
        return {"equals": [self._text(name) for name in names], "required": bool(required)}

    def _term(self, term: Branch) -> dict[str, Any]:
        _, test, scale, weight, required = _parts(term)
        fields = self._test(test) | {"required": bool(required)}
        if scale:
            fields["scale"] = self._value(_parts(scale)[0])
            if "around" in fields and (km := re.fullmatch(r"([\d.]+) ?km ?", _parts(scale)[0])):
                fields["scale"] = read_numeral(km[1])
        if weight:
            fields["weight"] = self._value(_parts(weight)[0])
        return fields

    def _test(self, test: Branch) -> dict[str, Any]:
        if test.data in ("mix", "around"):
            return {str(test.data): self._shares(test)}
        values = [None if part is None else self._value(part) for part in _parts(test)]
        match test.data:
            case "one" | "any_of":
                return {"equals": values}
            case "similar" if not isinstance(values[0], str) or looks_like_date(values[0]):
                return {"near": values[0]}
            case "similar" | "like":
                return {"like": values[0]}
            case "at_least":
                return {"between": [values[0], None]}
            case "at_most":
                return {"between": [None, values[0]]}
        return {"between": values}

    def _shares(self, test: Branch) -> dict[str, Any]:
        shares: dict[str, Any] = {}
        for written, number in map(_parts, _parts(test)):
            name = self._text(written)
            if name in shares:
                raise self._error(written, f"{show(name)} is given twice")
            shares[name] = self._value(number)
        return shares

    def _value(self, token: Token) -> Any:
        if token.type == "BOOLEAN":
            return token.lower() == "true"
        if token.type != "NUMBER":
            return self._text(token)
        if re.match(r"0\d", token):
            raise self._error(token, "a number has no leading zero; put a code in quotes")
        return read_numeral(token)

    def _text(self, token: Token) -> str:
        if token.type == "BACKTICKED":
            return token[1:-1].replace("``", "`")
        if token.type != "STRING":
            return str(token)

        def unescape(escape: re.Match[str]) -> str:
            if len(escape[1]) > 1:
                return chr(int(escape[1][1:], 16))
            if escape[1] not in _ESCAPED:
                offset = _offset(token) + 1 + escape.start()
                raise self._source.error(offset, r"unknown escape; a backslash is written \\")
            return _ESCAPED[escape[1]]

        # JSON spells a character beyond U+FFFF as two escapes; UTF-16 joins them.
        units = _ESCAPE.sub(unescape, token[1:-1]).encode("utf-16-le", "surrogatepass")
        return units.decode("utf-16-le", "surrogatepass")
