"""Why a query may not mean what its author thinks: names nobody has, and terms nothing meets."""

from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.ranking import Goal
from p2pmatch.query.clauses import conditions_to_text
from p2pmatch.query.expressions import Condition
from p2pmatch.query.model import Equals, Term
from p2pmatch.query.writing import term_to_text

_LABELS_COMPARED = 10_000


@dataclass(frozen=True)
class Word:
    """An attribute, or a label, that a query mentions."""

    text: str
    is_label: bool
    on_edges: bool

    def is_in(self, shard: Shard) -> bool:
        for segment in shard.segments:
            columns = segment.edge_columns if self.on_edges else segment.node_columns
            column = columns.get("label" if self.is_label else self.text)
            if column and (not self.is_label or column.values.kinds[0].equal_to(self.text)):
                return True
        return False

    def neighbours_in(self, shard: Shard) -> list[str]:
        known: set[str] = set()
        for segment in shard.segments:
            columns = segment.edge_columns if self.on_edges else segment.node_columns
            if not self.is_label:
                known.update(columns)
            elif "label" in columns:
                kinds = columns["label"].values.kinds[0]
                known.update(kinds.take(np.arange(1, min(len(kinds), _LABELS_COMPARED))))
        return self._closest(sorted(name for name in known if len(name) < 200))

    def warning(self, neighbours: list[str]) -> str:
        table, kind = "edge" if self.on_edges else "node", "label" if self.is_label else "attribute"
        closest = self._closest(sorted(neighbours))
        advice = f"; did you mean {closest[0]!r}?" if closest else ""
        return f"no {table} has the {kind} {self.text!r}{advice}"

    def _closest(self, known: list[str]) -> list[str]:
        if (renamed := f"original_{self.text}") in known:
            return [renamed]
        folded = {name.strip().casefold(): name.strip() for name in known}
        return [folded[name] for name in get_close_matches(self.text[:100].casefold(), folded, n=1)]


def words_of(pattern: Pattern) -> list[Word]:
    words: list[Word] = []
    for part, terms in enumerate(_terms_by_part(pattern)):
        on_edges = part >= pattern.size
        for term in terms:
            options = term.test.options if isinstance(term.test, Equals) else ()
            labels = [text for text in options if isinstance(text, str) and term.name == "label"]
            words += (Word(text, True, on_edges) for text in labels)
            if not labels and (on_edges or term.name != "id"):
                words += (Word(name, False, on_edges) for name in term.attributes)
    query = pattern.query
    read = [variable for condition in query.conditions for variable in condition.variables]
    for variable in (*read, *(query.returns.variables if query.returns else ())):
        if variable.attribute and not variable.is_id:
            words.append(Word(variable.attribute, False, variable.part == "link"))
    return list(dict.fromkeys(words))


def _terms_by_part(pattern: Pattern) -> list[tuple[Term, ...]]:
    return [n.terms for n in pattern.query.nodes] + [link.terms for link in pattern.query.links]


def _required(pattern: Pattern) -> list[tuple[int, Term]]:
    absent = {pattern.size + n for n, link in enumerate(pattern.links) if link.absent}
    parts = (pair for pair in enumerate(_terms_by_part(pattern)) if pair[0] not in absent)
    return [(part, term) for part, terms in parts for term in terms if term.required]


def unmet_terms(holder: Holder) -> list[int]:
    """The positions, among a pattern's required terms, of those that nothing in a shard meets."""

    def is_met(part: int, term: Term) -> bool:
        on_edges = part >= holder.pattern.size
        for pricing in holder.pricings:
            pins = None if on_edges or term.name != "id" else pricing.pin_costs(part)
            costs = pricing.prices(term, on_edges=on_edges).table if pins is None else pins
            if (costs == 0).any():
                return True
        return False

    return [n for n, pair in enumerate(_required(holder.pattern)) if not is_met(*pair)]


def why_empty(
    pattern: Pattern, plan: Plan, goal: Goal, unmet: set[int], empty_link: int | None
) -> str:
    """A hint at what left a query without a match."""
    if not sum(plan.sizes):
        return "the graph is empty"
    if unmet:
        part, term = _required(pattern)[min(unmet)]
        table = "node" if part < pattern.size else "edge"
        return f"no {table} meets the required term {term_to_text(term)} of {_name(pattern, part)}"
    least = {part: profile.least for part, profile in enumerate(plan.profiles)}
    for number, link in enumerate(pattern.links):
        if link.absent or (pattern.query.max_missing and not link.required):
            del least[pattern.size + number]
    dearest = max(least, key=least.__getitem__)
    if least[dearest] == np.inf:
        table = "node" if dearest < pattern.size else "edge"
        own = [
            c for c in pattern.query.conditions if c.required and _parts(pattern, c) == {dearest}
        ]
        where = f", with WHERE {conditions_to_text(own, pattern.query)}" if own else ""
        return f"no {table} meets all that {_name(pattern, dearest)} requires{where}"
    if goal.max_cost is not None and least[dearest] > goal.max_cost:
        return (
            f"{_name(pattern, dearest)} alone costs at least {least[dearest]:.3g}; raise --max-cost"
        )
    within = "" if goal.max_cost is None else f" at a cost of up to {goal.max_cost:g}"
    if empty_link is not None:
        name = _name(pattern, pattern.size + empty_link)
        advice = "" if pattern.links[empty_link].required else "; try --max-missing 1"
        return f"no edge serves {name} between suitable nodes{within}{advice}"
    apart = "" if pattern.query.is_cypher else " on distinct nodes"
    meeting = " and meeting the conditions" if pattern.joined else ""
    return f"each part occurs, but never all together{apart}{meeting}{within}"


def _parts(pattern: Pattern, condition: Condition) -> set[int]:
    return {v.position + pattern.size * (v.part == "link") for v in condition.variables}


def _name(pattern: Pattern, part: int) -> str:
    nodes = pattern.query.nodes
    if part < pattern.size:
        return f"({nodes[part].name})"
    link = pattern.links[part - pattern.size]
    return (
        f"({nodes[link.source].name})-{'->' if link.directed else '-'}({nodes[link.target].name})"
    )
