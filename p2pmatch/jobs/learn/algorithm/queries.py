"""A rough query as the start of learning, and a learned pattern as a query."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from p2pmatch.graph.cells import fold
from p2pmatch.jobs.learn.algorithm.fields import CodedField
from p2pmatch.jobs.learn.algorithm.fitted import FittedPattern, TraitValues
from p2pmatch.jobs.learn.algorithm.gaps import max_missing
from p2pmatch.jobs.learn.algorithm.parts import SUREST, Part, Trait
from p2pmatch.jobs.learn.algorithm.source import Schema
from p2pmatch.jobs.learn.algorithm.template import Template, TemplateLink
from p2pmatch.query.checks import suggest
from p2pmatch.query.limits import MAX_TERMS
from p2pmatch.query.model import Between, Equals, Like, Link, Near, Node, Query, Term

SCALE_SPREADS = 10
"""A term's scale in standard deviations. Much less, and a copy's noise costs as much as a
stranger in one role does; much more, and numbers count for little beside words."""
_ROUGH_SPREADS, _ROUGH_SHARE = 2.5, 0.95


def rounded_mean(seen: TraitValues) -> float:
    """To the digits that its spread makes meaningful."""
    digits = 3 - math.floor(math.log10(_scale(seen)))
    return round(seen.trait.value, 0 if seen.field.kind == "time" else digits)


def _scale(seen: TraitValues) -> float:
    scale = float(f"{SCALE_SPREADS * seen.trait.spread:.3g}")
    return max(float(round(scale)), 1.0) if seen.field.kind == "time" else scale


def _term(seen: TraitValues) -> Term:
    field, trait = seen.field, seen.trait
    # A trait that often fails should cost less when it does.
    sureness = min(_log_odds(trait.share) / _log_odds(0.95), 1.0)
    weight = round(max(sureness, 0.1), 1)
    if field.kind == "word":
        return Term(field.name, Equals((field.words[int(trait.value) - 1],)), weight)
    return Term(field.name, Near(rounded_mean(seen), _scale(seen), field.kind == "time"), weight)


def _log_odds(share: float) -> float:
    return math.log(share / (1 - share)) + 1


def to_query(fitted: FittedPattern, rough: Query | None) -> Query:
    """Learned terms replace the rough query's, unless those are required. The rest of it stays."""
    template, rough = fitted.template, rough or Query(())
    terms: list[list[Term]] = [[] for _ in template.parts]
    for seen in fitted.observed:
        terms[seen.part].append(_term(seen))
    taken = {node.name for node in rough.nodes}
    names = (name for n in range(1, 1 << 20) if (name := f"n{n}") not in taken)
    added = template.roles[len(rough.nodes) :]
    nodes = [*rough.nodes, *(Node(next(names)) for _ in added)]
    links = [link for link in rough.links if not link.absent]
    links += [Link(*ends) for ends in template.ends[len(links) :]]
    of_nodes, of_links = terms[: len(nodes)], terms[len(nodes) :]
    nodes = [replace(n, terms=_revised(n.terms, t)) for n, t in zip(nodes, of_nodes, strict=True)]
    links = [replace(e, terms=_revised(e.terms, t)) for e, t in zip(links, of_links, strict=True)]
    links += [link for link in rough.links if link.absent]
    missing = max_missing(len(template.links), fitted.missing_share)
    return Query(tuple(nodes), tuple(links), max(missing, rough.max_missing))


def _revised(given: Sequence[Term], learned: Sequence[Term]) -> tuple[Term, ...]:
    terms = {term.name: term for term in given}
    for term in learned:
        old = terms.get(term.name)
        if old is None or (
            isinstance(old.test, Equals | Near | Between | Like) and not old.required
        ):
            terms[term.name] = term
    return tuple(terms.values())[:MAX_TERMS]


def to_template(rough: Query, schema: Schema, warn: Callable[[str], None]) -> Template:
    def part(terms: Sequence[Term], fields: Sequence[CodedField], place: str) -> Part:
        traits = []
        for term in terms:
            trait = _trait(term, fields)
            if isinstance(trait, str):
                warn(f"{term.name!r} of {place} did not guide the learning: {trait}")
            else:
                traits.append(trait)
        return tuple(traits)

    roles = tuple(part(node.terms, schema.nodes, repr(node.name)) for node in rough.nodes)
    links = []
    for link in (link for link in rough.links if not link.absent):
        place = (
            f"the link from {rough.nodes[link.source].name!r} to {rough.nodes[link.target].name!r}"
        )
        if link.max_hops > 1:
            warn(f"{place} is learned from single edges, not from paths")
        traits = part(link.terms, schema.edges, place)
        links.append(TemplateLink(link.source, link.target, traits, link.directed))
    return Template(roles, tuple(links))


def _trait(term: Term, fields: Sequence[CodedField]) -> Trait | str:
    """A wide trait around what a term asks for, or why there is none."""
    test, names = term.test, [field.name for field in fields]
    if not isinstance(test, Equals | Near | Between) or term.name == "id":
        return "only equals, near and between on an attribute do"
    if term.name not in names:
        return (
            f"the data has no such attribute with values that repeat; {suggest(term.name, names)}"
        )
    position = names.index(term.name)
    field, share = fields[position], SUREST if term.required else _ROUGH_SHARE
    if field.kind == "word":
        options = test.options if isinstance(test, Equals) else ()
        words = (each if isinstance(each, str) else f"{each:g}" for each in options)
        codes = {field.word_codes.get(fold(word), 1) for word in words} - {1}
        if len(codes) != 1:
            return "it does not name exactly one of the attribute's common values"
        return Trait(position, codes.pop(), 0.0, share)
    low, high, reach = _extent(test, field)
    if not math.isfinite(low + high + reach):
        return f"the attribute holds a {field.kind}"
    spread = max(((high - low) / 2 + reach) / _ROUGH_SPREADS, float(field.widths.min()))
    return Trait(position, (low + high) / 2, spread, share)


def _extent(test: Equals | Near | Between, field: CodedField) -> tuple[float, float, float]:
    """The range that a term asks for, and how far outside it a value may lie."""
    if isinstance(test, Near):
        return test.value, test.value, test.scale
    if isinstance(test, Between):
        low = field.points[0] if test.low is None else test.low
        return low, max(field.points[-1] if test.high is None else test.high, low), test.scale or 0
    numbers = [each for each in test.options if not isinstance(each, str)] or [math.nan]
    return min(numbers), max(numbers), float(field.centres.std()) / 2
