"""Writes a query as text that parses back to an equal query. The text is safe on a terminal."""

from dataclasses import replace
from typing import Any

from p2pmatch.query.clauses import conditions_to_text, returns_to_text
from p2pmatch.query.model import AllOf, Equals, Forbidden, Link, Node, Query, Term, is_plain
from p2pmatch.query.quoting import quote, write_name
from p2pmatch.query.terms import term_fields
from p2pmatch.query.times import looks_like_date

_LINE_WIDTH = 100


def query_to_text(query: Query) -> str:
    """One line if it fits, or else a line for each path."""
    query = _without_implied(query)
    paths = _Paths(query, declare=False)
    if paths.mentioned != list(range(len(query.nodes))) or paths.widest > _LINE_WIDTH:
        # Nodes are ordered by first mention, so listing them first keeps their order.
        paths = _Paths(query, declare=True)
    where = [f"WHERE {conditions_to_text(query.conditions, query)}"] if query.conditions else []
    ending = [f"RETURN {returns_to_text(query.returns, query)}"] if query.returns else []
    gap = " " if len(", ".join(paths.lines + where + ending)) <= _LINE_WIDTH else "\n"
    ending += [f"MISSING {query.max_missing}"] if query.max_missing else []
    text = "MATCH " * query.is_cypher + paths.lines[0]
    for line in paths.lines[1:]:
        text += "," * (not line.startswith("MATCH ")) + gap + line
    return gap.join([text, *where, *ending])


def _without_implied(query: Query) -> Query:
    """Without the marks of being required that a link's name or RETURN implies."""

    def bare(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        implied = query.is_cypher
        return tuple(replace(t, required=False) if implied and is_plain(t) else t for t in terms)

    links = (
        replace(link, required=False, terms=bare(link.terms))
        if link.name or (query.is_cypher and not link.absent)
        else link
        for link in query.links
    )
    nodes = (replace(node, terms=bare(node.terms)) for node in query.nodes)
    return replace(query, nodes=tuple(nodes), links=tuple(links))


class _Paths:
    """The links in their order, chained wherever one starts at the end of the one before."""

    def __init__(self, query: Query, *, declare: bool) -> None:
        self._nodes = query.nodes
        self.mentioned: list[int] = []
        alone = declare or not query.links
        self.lines = [self._node(i) for i in range(len(query.nodes))] if alone else []
        end, mark, clause = None, "", 0
        for link in query.links:
            wanted = "NOT " if link.absent else "REQUIRED " if link.required else ""
            opens, clause = link.clause > clause, max(clause, link.clause)
            chained = wanted == mark and not (link.absent or declare or opens)
            backwards = chained and link.directed and link.target == end != link.source
            start, stop = (link.target, link.source) if backwards else (link.source, link.target)
            if not chained or start != end:
                self.lines.append("MATCH " * opens + wanted + self._node(start))
            self.lines[-1] += _link(link, backwards) + self._node(stop)
            end, mark = stop, wanted
        for position, node in enumerate(query.nodes):
            for edge in node.forbidden:
                self.lines.append(f"NOT {self._node(position)}{_to_anything(edge)}")

    @property
    def widest(self) -> int:
        return max(map(len, self.lines))

    def _node(self, position: int) -> str:
        node = self._nodes[position]
        if position in self.mentioned:
            node = Node(node.name)
        else:
            self.mentioned.append(position)
        return f"({_with_terms(write_name(node.name), node.terms)})"


def forbidden_to_text(node: str, edge: Forbidden) -> str:
    return f"NOT ({write_name(node)}){_to_anything(edge)}"


def _to_anything(edge: Forbidden) -> str:
    link = Link(0, 0, edge.terms, edge.direction != "either")
    return f"{_link(link, edge.direction == 'in')}()"


def _link(link: Link, backwards: bool) -> str:
    hops = f"*..{link.max_hops}" if link.max_hops > 1 else ""
    detail = _with_terms(write_name(link.name) if link.name else "", link.terms, hops)
    line = f"-[{detail}]-" if detail else "--"
    return line if not link.directed else f"<{line}" if backwards else f"{line}>"


def _with_terms(name: str, terms: tuple[Term, ...], hops: str = "") -> str:
    labels = _labels(terms[0]) if terms else ""
    others = ", ".join(map(term_to_text, terms[1:] if labels else terms))
    return " ".join(filter(None, [name + labels + hops, others and f"{{{others}}}"]))


def _labels(term: Term) -> str:
    """The term as `:A|B` or `:A:B`, or nothing if those forms cannot say it."""
    if isinstance(term.test, AllOf) and term.weight == 1:
        return f":{':'.join(map(write_name, term.test.kinds))}{'!' * term.required}"
    if term.name != "label" or term.weight != 1 or not isinstance(term.test, Equals):
        return ""
    names = [write_name(option) for option in term.test.options if isinstance(option, str)]
    if not names or len(names) < len(term.test.options):
        return ""
    return f":{'|'.join(names)}{'!' * term.required}"


def term_to_text(term: Term) -> str:
    """Such as `age: ~40 +- 10`."""
    fields = term_fields(term)
    text = f"{write_name(term.name)}: {_test(*next(iter(fields.items())))}"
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
        case "all", _:
            return f"all [{', '.join(map(_value, wanted))}]"
        case "near", _:
            return f"~{wanted}"
        case "like", _:
            return f"{'like ' if looks_like_date(wanted) else '~'}{quote(wanted)}"
        case "between", [None, None]:
            return ".."
        case "between", [low, None]:
            return f">= {low}"
        case "between", [None, high]:
            return f"<= {high}"
        case "between", [low, high]:
            return f"{low}..{high}"
    shares = ", ".join(f"{write_name(name)}: {number}" for name, number in wanted.items())
    return f"{kind} {{{shares}}}"


def _value(value: str | float) -> str:
    return quote(value) if isinstance(value, str) else str(value)
