"""Writes a query as text that parses back to an equal query. The text is safe on a terminal."""

import re
from typing import Any

from p2pmatch.query.model import Equals, Link, Node, Query, Term
from p2pmatch.query.terms import term_fields
from p2pmatch.query.times import looks_like_date

_LINE_WIDTH = 100
_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"}


def query_to_text(query: Query) -> str:
    """One line if it fits, or else a line for each path."""
    paths = _Paths(query, declare=False)
    if paths.mentioned != list(range(len(query.nodes))) or paths.widest > _LINE_WIDTH:
        # Nodes are ordered by first mention, so listing them first keeps their order.
        paths = _Paths(query, declare=True)
    gap = " " if len(", ".join(paths.lines)) <= _LINE_WIDTH else "\n"
    missing = f"{gap}MISSING {query.max_missing}" if query.max_missing else ""
    return f",{gap}".join(paths.lines) + missing


class _Paths:
    """The links in their order, chained wherever one starts at the end of the one before."""

    def __init__(self, query: Query, *, declare: bool) -> None:
        self._nodes = query.nodes
        self.mentioned: list[int] = []
        self.lines = [self._node(i) for i in range(len(query.nodes))] if declare else []
        end, mark = None, ""
        for link in query.links:
            wanted = "NOT " if link.absent else "REQUIRED " if link.required else ""
            chained = wanted == mark and not link.absent and not declare
            backwards = chained and link.directed and link.target == end != link.source
            start, stop = (link.target, link.source) if backwards else (link.source, link.target)
            if not chained or start != end:
                self.lines.append(wanted + self._node(start))
            self.lines[-1] += _link(link, backwards) + self._node(stop)
            end, mark = stop, wanted

    @property
    def widest(self) -> int:
        return max(map(len, self.lines))

    def _node(self, position: int) -> str:
        node = self._nodes[position]
        if position in self.mentioned:
            node = Node(node.name)
        else:
            self.mentioned.append(position)
        return f"({_with_terms(_name(node.name), node.terms)})"


def _link(link: Link, backwards: bool) -> str:
    detail = _with_terms("", link.terms, f"*..{link.max_hops}" if link.max_hops > 1 else "")
    line = f"-[{detail}]-" if detail else "--"
    return line if not link.directed else f"<{line}" if backwards else f"{line}>"


def _with_terms(name: str, terms: tuple[Term, ...], hops: str = "") -> str:
    labels = _labels(terms[0]) if terms else ""
    others = ", ".join(map(term_to_text, terms[1:] if labels else terms))
    return " ".join(filter(None, [name + labels + hops, others and f"{{{others}}}"]))


def _labels(term: Term) -> str:
    """The term as `:A|B`, or nothing if that form cannot say it."""
    if term.name != "label" or term.weight != 1 or not isinstance(term.test, Equals):
        return ""
    names = [_name(option) for option in term.test.options if isinstance(option, str)]
    if not names or len(names) < len(term.test.options):
        return ""
    return f":{'|'.join(names)}{'!' * term.required}"


def term_to_text(term: Term) -> str:
    """Such as `age: ~40 +- 10`."""
    fields = term_fields(term)
    text = f"{_name(term.name)}: {_test(*next(iter(fields.items())))}"
    if "scale" in fields:
        text += f" +- {fields['scale']}"
    if "weight" in fields:
        text += f" * {fields['weight']}"
    return text + "!" * term.required


def _test(kind: str, wanted: Any) -> str:
    match kind, wanted:
        case "equals", list():
            return f"[{', '.join(map(_value, wanted))}]"
        case "equals", _:
            return _value(wanted)
        case "near", _:
            return f"~{wanted}"
        case "like", _:
            return f"{'like ' if looks_like_date(wanted) else '~'}{_quote(wanted)}"
        case "between", [None, None]:
            return ".."
        case "between", [low, None]:
            return f">= {low}"
        case "between", [None, high]:
            return f"<= {high}"
        case "between", [low, high]:
            return f"{low}..{high}"
    shares = ", ".join(f"{_name(name)}: {number}" for name, number in wanted.items())
    return f"{kind} {{{shares}}}"


def _value(value: str | float) -> str:
    return _quote(value) if isinstance(value, str) else str(value)


def _name(name: str) -> str:
    if re.fullmatch(r"[^\W\d]\w*", name):
        return name
    return f"`{name}`" if name and name.isprintable() and "`" not in name else _quote(name)


def _quote(text: str) -> str:
    return f'"{"".join(map(_escape, text))}"'


def _escape(char: str) -> str:
    if char in _ESCAPES or char.isprintable():
        return _ESCAPES.get(char, char)
    return f"\\u{ord(char):04x}" if ord(char) <= 0xFFFF else f"\\U{ord(char):08x}"
