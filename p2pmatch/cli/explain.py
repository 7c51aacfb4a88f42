"""`p2pmatch explain`: why an expected match was or was not found."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated

from p2pmatch.cli.flags import QueryArgument, argument, option
from p2pmatch.cli.jobs import Source, describe_outcome, exit_with
from p2pmatch.cli.match import Listing
from p2pmatch.cli.output import JsonFlag, print_json, print_table, printable
from p2pmatch.debug.why_not import why_not
from p2pmatch.errors import InputError
from p2pmatch.jobs.match.algorithm.results import Match, TermCost
from p2pmatch.jobs.match.algorithm.why_not import Expected, link_name
from p2pmatch.query.model import Query


def explain(
    query: QueryArgument,
    expected: Annotated[
        list[str],
        argument("NODE=ID...", "The ids you expected, for all or some of the query's nodes."),
    ],
    listing: Listing,
    source: Source,
    as_json: JsonFlag = False,
    show: list[str] | None = option("ATTRIBUTE", "Also print this attribute of nodes and edges."),
) -> None:
    pattern = source.read_query(query)
    wanted = _read_expected(expected, pattern)
    options = replace(listing.options(), show=tuple(show or ()))
    answer = source.run(
        lambda endpoint, control: why_not(endpoint, pattern, wanted, options, control)
    )
    if as_json:
        print_json(answer.to_json())
    else:
        if answer.match:
            headers = ["part", "is", "term", "wanted", "found", "cost"]
            print_table(headers, _rows(pattern, answer.match, options.show))
            print()
        print(printable(answer.summary))
        for obstacle in answer.obstacles if len(answer.obstacles) > 1 else ():
            print(f"- {printable(obstacle.text)}")
        print(describe_outcome(answer.outcome))
    exit_with(answer.outcome)


def _read_expected(pairs: Sequence[str], query: Query) -> Expected:
    """Both a name and an id may hold `=`, so a pair is cut after the longest name that fits."""
    expected: dict[str, str | None] = {}
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"write NODE=ID, such as {query.nodes[0].name}={pair}")
        fitting = (node.name for node in query.nodes if pair.startswith(f"{node.name}="))
        name = max(fitting, key=len, default=pair.partition("=")[0])
        if name in expected:
            raise InputError(f"{name} is given twice")
        expected[name] = pair[len(name) + 1 :] or None
    return expected


def _rows(query: Query, match: Match, shown: Sequence[str]) -> Iterator[list[str]]:
    for name, node in match.details.items():
        yield from _part(name, node.id or "unmatched", node.terms, node.cost)
        yield from _shown(node.attributes, shown)
    for number, link in enumerate(match.links):
        name = link_name(query, number)
        if not link.edges:
            yield from _part(name, link.state.replace("absent", "to be absent"), (), link.cost)
        for edge in link.edges:
            yield from _part(name, f"{edge.source} -> {edge.target}", edge.terms, edge.cost)
            yield from _shown(edge.attributes, shown)
        if link.via:
            yield from _part(name, f"via {', '.join(link.via)}", (), len(link.via))
    for condition in match.conditions:
        found = (f"{name}: {cell or 'no value'}" for name, cell in condition.found.items())
        cells = printable(condition.text), "\n".join(map(printable, found))
        yield ["WHERE", "", "", *cells, _cost(condition.cost)]


def _shown(cells: Mapping[str, str], shown: Sequence[str]) -> Iterator[list[str]]:
    return (["", "", printable(n), "", printable(cells[n]), ""] for n in shown if n in cells)


def _part(name: str, what: str, terms: Sequence[TermCost], cost: float) -> Iterator[list[str]]:
    label = [printable(name), printable(what)]
    if not terms:
        yield [*label, "", "", "", _cost(cost)]
    for term in terms:
        cells = term.name, term.wanted, "no value" if term.found is None else term.found
        yield [*label, *map(printable, cells), _cost(term.cost)]
        label = ["", ""]


def _cost(cost: float) -> str:
    return "rules it out" if cost == math.inf else f"{cost:.3f}"
