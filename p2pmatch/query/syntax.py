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
from p2pmatch.query.clauses import conditions_to_text
from p2pmatch.query.document import UNNAMEABLE, scope_of
from p2pmatch.query.expressions import Condition, Variable
from p2pmatch.query.model import Link, Node, Query
from p2pmatch.query.returns import parse_returns
from p2pmatch.query.source import SourceText, read_numeral
from p2pmatch.query.times import looks_like_date
from p2pmatch.query.tokens import UNSUPPORTED, Tokens, unquote
from p2pmatch.query.where import WhereParser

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
    (r"where\b", "RPAR", "WHERE inside a node is not supported; put it after the pattern"),
    (r"where\b", "RSQB", "WHERE inside a link is not supported; put it after the pattern"),
    (r"(limit|order)\b", "$END", "this needs RETURN before it; or else choose how many with -k"),
    (r"(\w+\s*=\s*)?(all)?shortestpaths?\b", "LPAR", "shortestPath is not supported"),
    (r"\w+\s*=", "LPAR", "named paths (p = ...) are not supported"),
    (r"[+*]|\{\s*[\d,]", "LPAR", "quantified paths are not supported"),
    (r"[+*]|\{\s*[\d,]", "$END", "quantified paths are not supported"),
    (r"!\w", "STRING", "a negated label is not supported here; write WHERE NOT a:Label"),
    (r"/\*", None, "this comment is never closed"),
    (r"[\"'`“\u2018]", "STRING", "this quote is never closed"),
    (
        r"null\b",
        "BOOLEAN",
        "for no value write WHERE a.x IS NULL, and for an open range 5.. or ..5",
    ),
    (r"[<>]", "BOOLEAN", "a term has only >=, <= and low..high; a strict < or > goes in WHERE"),
    (r"\$", None, UNSUPPORTED["$"]),
    (
        r"[^\W\d]\w*\.[^\W\d]",
        "BOOLEAN",
        "to compare two parts, use a condition like WHERE b.x = a.x",
    ),
    (r"[^\W\d]\w*\(", "BOOLEAN", "functions are not supported in a term"),
    (r"[^\W\d]", "BOOLEAN", "text needs quotes"),
    (r"[:&]", "VBAR", "a mixture of :A|B and :A:B is not supported; put one in WHERE"),
    (r"\|", "AMPERSAND", "a mixture of :A|B and :A:B is not supported; put one in WHERE"),
    (r"[>(]", "MINUS", "a link is written -->, <--, -- or -[:label]->"),
    (r"[-./]\w", "VBAR", "a label with punctuation needs `backticks` or quotes"),
    (r"[,}]", "BOOLEAN", 'expected a value, such as 40, ~40, 30..50, "Acme" or ~"Acme"'),
    (r"\d", "WORD", "a name that starts with a digit needs `backticks`"),
    (r"=", "COLON", "a term is written name: value"),
]
_BARE_ENDS = (
    "after NOT, a node with labels, terms or a new name is not supported; "
    "each end is a node of the pattern, or () for anything"
)


@cache
def _parser() -> Lark:
    grammar = files(__package__).joinpath("pattern.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", propagate_positions=True)


def parse_tree(source: SourceText, start: int = 0, stop: int | None = None) -> Branch:
    parser: Any = _parser().parse_interactive(" " * start + source.text[start:stop])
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
    word = re.match(r"\w*", rest[:20].upper())
    if word and word[0] in UNSUPPORTED and ("MATCH" in accepted or "LPAR" in accepted):
        return UNSUPPORTED[word[0]]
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


def _kinds(label: dict[str, Any]) -> list[Any]:
    """The kinds that a label term asks for all at once, or none if it leaves a choice."""
    only = label.get("equals", [])
    return list(label.get("all", only if len(only) == 1 else []))


class Translation:
    """`document` is what the text says. It is not validated yet."""

    def __init__(self, source: SourceText, tree: Branch) -> None:
        self._source = source
        self._offsets: dict[Place, int] = {(): _offset(tree)}
        self.document: dict[str, Any] = {"nodes": {}, "links": []}
        taken = {self._text(name) for node in tree.find_data("node") if (name := _parts(node)[0])}
        self._spare_names = (name for i in count(1) if (name := f"_{i}") not in taken)
        self._link_names: list[Token | None] = []
        self._clause = 0
        clauses = [part for part in _parts(tree) if isinstance(part, Token)]
        self._is_cypher = any(clause.type == "RETURN" for clause in clauses)
        for part in _parts(tree):
            if isinstance(part, Token):
                self._clause += self._is_cypher and part.type == "MATCH"
            elif part.data == "path":
                self._path(part)
            else:
                self._offsets["max_missing",] = _offset(part)
                self.document["max_missing"] = self._value(_parts(part)[0])
        self._read_clauses([clause for clause in clauses if clause.type != "MATCH"])

    def _read_clauses(self, clauses: list[Token]) -> None:
        """WHERE and RETURN are read here first, so that a fault in them points at the text."""
        links, nodes = self.document["links"], list(self.document["nodes"])
        names = [self._text(name) if name else None for name in self._link_names]
        scope = scope_of(nodes, names)
        for name, token, link in zip(names, self._link_names, links, strict=True):
            if name is not None and token:
                if self._is_cypher and isinstance(scope[name], str):
                    raise self._error(token, f"{scope[name]}, which is not supported")
                if link.get("absent") or link["max_hops"] != 1:
                    scope[name] = UNNAMEABLE
        conditions: list[Condition] = []
        read: list[Variable] = []
        for clause in clauses:
            start, stop = _offset(clause) + len(clause.type), _offset(clause) + len(clause)
            tokens = Tokens(self._source.text, start, stop, scope, self._source.error)
            self._offsets.setdefault((clause.type.lower(),), _offset(clause))
            if clause.type == "WHERE":
                conditions += WhereParser(tokens, self._absent).parse()
            else:
                self.document["return"] = self._source.text[start:stop]
                parse_returns(tokens)
                # A link that is only counted is named in the text, though no variable reads it.
                read += [x for x in scope.values() if not isinstance(x, str)]
        read += [variable for condition in conditions for variable in condition.variables]
        for variable in read:
            if variable.part == "link":
                links[variable.position]["name"] = names[variable.position]
        if conditions:
            named = Query(tuple(map(Node, nodes)), tuple(Link(0, 0, name=name) for name in names))
            self.document["where"] = conditions_to_text(conditions, named)

    def _absent(self, start: int, stop: int) -> None:
        """A path that follows NOT in WHERE."""
        path = _parts(parse_tree(self._source, start, stop))[0]
        for node in _parts(path)[1::2]:
            name, labels, terms = _parts(node)
            if labels or terms or (name and self._text(name) not in self.document["nodes"]):
                raise self._error(node, _BARE_ENDS)
        _parts(path)[0] = Token("NOT", "NOT", start)
        self._path(path)
        if self.document["links"][-1]["max_hops"] != 1:
            raise self._error(path, "after NOT, variable-length paths are not supported")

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
        flags: dict[str, Any] = (
            {"absent" if mark.type == "NOT" else "required": True} if mark else {}
        )
        if "absent" in flags and len(steps) != 3:
            raise self._error(mark, "NOT takes exactly one link, as in NOT (a)-->(b)")
        if "required" in flags and len(steps) == 1:
            raise self._error(mark, "REQUIRED is for links; require a term with !, as in (a:User!)")
        if "absent" in flags:
            for node in steps[::2]:
                if any(_parts(node)) and not _parts(node)[0]:
                    raise self._error(node, _BARE_ENDS)
        elif self._clause:
            flags["clause"] = self._clause
        names = [
            None if "absent" in flags and not any(_parts(node)) else self._node(node)
            for node in steps[::2]
        ]
        for link, left, right in zip(steps[1::2], names, names[1:], strict=False):
            self.document["links"].append(self._link(link, left, right) | flags)

    def _node(self, node: Branch) -> str:
        written, labels, terms = _parts(node)
        name = self._text(written) if written else next(self._spare_names)
        self._offsets.setdefault(("nodes", name), _offset(node))
        self._add_terms(self.document["nodes"].setdefault(name, {}), ("nodes", name), labels, terms)
        return name

    def _link(self, link: Branch, left: str | None, right: str | None) -> dict[str, Any]:
        leftwards, detail, rightwards = _parts(link)
        name, labels, hops, terms = _parts(detail) if detail else [None] * 4
        self._link_names.append(name)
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
        if self._is_cypher and (most != "1" or fewest not in (None, "1")):
            reason = "with RETURN, variable-length paths are not supported"
            raise self._error(hops, f"{reason}, as Cypher has a row for every path")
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
            if self._is_cypher and name == "label" and known.get(name, fields) != fields:
                both = [_kinds(known[name]), _kinds(fields)]
                if all(both):
                    fields = known[name] = {"all": both[0] + both[1]}
            if known.setdefault(name, fields) != fields:
                raise self._error(part, f"there is already another term on {show(name)}")
            self._offsets.setdefault((*place, name), _offset(part))

    def _labels(self, labels: Branch) -> dict[str, Any]:
        *names, required = _parts(labels)
        test = "all" if labels.data == "all_labels" else "equals"
        return {test: [self._text(name) for name in names], "required": bool(required)}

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
            case "all_of":
                return {"all": values}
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
        quoted = token.type in ("BACKTICKED", "STRING")
        return unquote(token, _offset(token), self._source.error) if quoted else str(token)
