"""Warnings for a person whose query was answered as written, but who probably meant another.

The command, the console and the Python calls add them. A job's own searches have no use for them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from p2pmatch.jobs.match.algorithm.results import Match, TermCost
from p2pmatch.jobs.match.algorithm.why_not import link_name
from p2pmatch.jobs.match.model import MatchOptions, MatchResult
from p2pmatch.query.clauses import conditions_to_text
from p2pmatch.query.expressions import Variable
from p2pmatch.query.model import Query, Term, is_plain
from p2pmatch.query.writing import term_to_text


def with_cautions(result: MatchResult, query: Query, options: MatchOptions) -> MatchResult:
    query = options.applied_to(query)
    found = (
        *_near_misses_counted(result, query, options),
        *_edge_shared(result.matches, query),
        *_path_priced_out(query, options),
        *_plain_term_missed(result, query),
    )
    return replace(result, warnings=(*result.warnings, *found))


def _near_misses_counted(result: MatchResult, query: Query, options: MatchOptions) -> Iterator[str]:
    if options.max_cost is not None:
        return
    if options.count:
        what = "--count also counts" if result.count else ""
    elif query.returns:
        totals = result.rows and any(output.aggregate for output in query.returns.outputs)
        what = "RETURN's totals also take in" if totals else ""
    else:
        inexact = options.k is None and any(match.cost for match in result.matches)
        what = "--all also lists" if inexact else ""
    parts = [(node.name, node.terms) for node in query.nodes]
    parts += [(link_name(query, n), x.terms) for n, x in enumerate(query.links) if not x.absent]
    soft = [f"{term_to_text(t)} of {name}" for name, terms in parts for t in terms if _is_soft(t)]
    soft += [conditions_to_text((c,), query) for c in query.conditions if not c.required]
    if what and soft:
        yield (
            f"{what} any match that misses a soft term, such as {soft[0]}; "
            "add --exact for only those that meet every term, or set --max-cost"
        )


def _is_soft(term: Term) -> bool:
    return not term.required and term.weight > 0


def _edge_shared(matches: Sequence[Match], query: Query) -> Iterator[str]:
    """Nodes differ, so only links with the same ends can share an edge."""
    single = [(n, x) for n, x in enumerate(query.links) if x.max_hops == 1 and not x.absent]
    compared = [set(condition.variables) for condition in query.conditions]
    pairs = [
        (m, n)
        for (m, x), (n, y) in combinations(single, 2)
        if {x.source, x.target} == {y.source, y.target}
        and not any({Variable("link", m), Variable("link", n)} <= read for read in compared)
    ]
    for rank, match in enumerate(matches, 1):
        for m, n in pairs:
            edges = [
                (e.source, e.target, e.attributes) for i in (m, n) for e in match.links[i].edges
            ]
            if len(edges) == 2 and edges[0] == edges[1]:
                yield (
                    f"in match {rank}, one edge serves both link {m + 1} ({link_name(query, m)}) "
                    f"and link {n + 1} ({link_name(query, n)}); for two edges add --distinct "
                    "edges, or name the links -[x]- and -[y]- and add WHERE x <> y"
                )
                return


def _path_priced_out(query: Query, options: MatchOptions) -> Iterator[str]:
    paths = [n for n, link in enumerate(query.links) if link.max_hops > 1]
    if paths and options.max_cost is not None and options.max_cost < 1:
        fix = "leave it out" if options.exact else "give --exact in its place"
        yield (
            f"--max-cost {options.max_cost:g} lets only a single edge serve the path "
            f"{link_name(query, paths[0])}, since each node in between costs 1; "
            f"{fix} to allow longer paths"
        )


def _plain_term_missed(result: MatchResult, query: Query) -> Iterator[str]:
    if not result.matches or result.status == "stopped":
        return
    best = result.matches[0]
    parts: list[tuple[str, Sequence[Term], Sequence[TermCost]]]
    parts = [(node.name, node.terms, best.details[node.name].terms) for node in query.nodes]
    for number, (link, served) in enumerate(zip(query.links, best.links, strict=True)):
        parts += ((link_name(query, number), link.terms, edge.terms) for edge in served.edges)
    for name, terms, costs in parts:
        # Whoever gave a term a weight knows that it is soft.
        plain = {term.name for term in terms if is_plain(term) and term.weight == 1}
        for cost in (cost for cost in costs if cost.cost and cost.name in plain):
            found = "no value" if cost.found is None else cost.found
            yield (
                f"even the best match misses {cost.name}: {cost.wanted} of {name} (it has "
                f"{found}), as labels and values are soft; write ! after the term, or add --exact"
            )
            return
