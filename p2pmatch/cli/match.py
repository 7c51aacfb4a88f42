"""`p2pmatch match`."""

import math
import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, replace

from p2pmatch.cli.flags import QueryArgument, option, switch
from p2pmatch.cli.jobs import Source, describe_outcome, describe_sent, exit_with, progress_line
from p2pmatch.cli.output import JsonFlag, print_json, print_table, printable, warn
from p2pmatch.errors import InputError
from p2pmatch.graph.cells import fold, read_number, read_time
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.algorithm.ranking import Distinct
from p2pmatch.jobs.match.algorithm.results import Match, MatchedEdge
from p2pmatch.jobs.match.cautions import with_cautions
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions, MatchResult, Progress
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.wording import counted

_COLUMNS_FIT = 5
"""With more query nodes than this, they share one column of the table."""
_DIFFERENCES_SHOWN = 4
_CELLS_SHOWN = 3
_TIME_OR_AMOUNT = re.compile("time|date|amount|value")
_PREVIEWED = 10


@dataclass
class Listing:
    """The flags that say which matches are wanted."""

    k: int = option("N", "List the best N.", 10, names=["-k"])
    every: bool = switch("List every match.", names=["--all"])
    count: bool = switch("Only count the matches.")
    distinct: Distinct = option(
        None,
        "One match per set of nodes, per assignment or per choice of edges, or none that overlap.",
        "sets",
    )
    per: str | None = option("NODE", "Only the best match for each data node in this place.")
    exact: bool = switch("Require every term.")
    max_cost: float | None = option("C", "Leave out matches that cost more.", min=0)
    max_missing: int | None = option("N", "Let up to N links be missing.")
    searchers: int | None = option("N", "How many peers share the seeds (usually 2).")

    def options(self) -> MatchOptions:
        return MatchOptions(
            None if self.every else self.k,
            self.distinct,
            self.max_cost,
            self.count,
            self.max_missing,
            self.searchers,
            exact=self.exact,
            per=self.per,
        )


@dataclass
class MethodFlags:
    """The flags that choose another of D-SPACE's methods."""

    help_panel = "Other methods"

    divide: bool = switch("Share the query's nodes among replicas. Still proven.")
    active: float | None = option(
        "SHARE", "No proof: work on this share of the nodes, such as 0.01."
    )
    push: bool = switch("No proof: peers send each other messages unasked.")
    top_values: float | None = option("SHARE", "Push only this share of each message.")
    quantise: float | None = option(
        "NATS", "Push one value for a cluster, adding at most this entropy."
    )
    decoder: str | None = option(
        "NAME", "No proof: join, murty, marginal, conditional or reevaluation."
    )
    seed: int = option("N", "For the decoders that sample.", 0)


def match(
    query: QueryArgument,
    listing: Listing,
    source: Source,
    methods: MethodFlags,
    as_json: JsonFlag = False,
    as_csv: bool = switch("Print the matches as CSV.", names=["--csv"]),
    show: list[str] | None = option("ATTRIBUTE", "Also print this attribute of nodes and edges."),
    verbose: bool = switch(
        "Show every difference, and all of each edge.", names=["--verbose", "-v"]
    ),
) -> None:
    if as_json and as_csv:
        raise InputError("give either --json or --csv")
    pattern = source.read_query(query)
    options = replace(listing.options(), show=tuple(show or ()), **vars(methods))

    async def search(endpoint: Endpoint, control: Control) -> MatchResult:
        with progress_line() as show:
            return await find_matches(
                endpoint,
                pattern,
                options,
                control,
                lambda now: show(_describe_progress(now)),
                _show_preview if source.join and sys.stderr.isatty() else None,
                every_list=False,
            )

    result = with_cautions(source.run(search), pattern, options)
    for warning in result.warnings:
        warn(warning)
    if as_json:
        print_json(result.to_json())
    elif as_csv:
        sys.stdout.write(result.to_csv())
        print(describe_verdict(result), describe_outcome(result.outcome), sep="\n", file=sys.stderr)
    else:
        print_rows(result)
        print_matches(result.matches, verbose=verbose, shown=result.shown)
        print(describe_verdict(result), describe_outcome(result.outcome), sep="\n")
    exit_with(result.outcome)


def _show_preview(result: MatchResult) -> None:
    """On standard error, so that the output holds only the answer."""
    number = len(result.matches) if result.count is None else result.count
    with redirect_stdout(sys.stderr):
        print_matches(result.matches[:_PREVIEWED], verbose=False)
        without = printable(", ".join(result.peers.missing))
        print(f"So far, without {without}: {counted(number, 'match')}.")


def _describe_progress(now: Progress) -> str:
    costs = "" if now.best == math.inf else f", costing {now.best:.3g} to {now.last:.3g}"
    sent = describe_sent(now.bytes, ";")
    return f"Searching: {now.found:,} found{costs}; nothing left under {now.floor:.3g}{sent}"


def print_rows(result: MatchResult) -> None:
    if result.rows:
        rows = ([printable("-" if x is None else str(x)) for x in row] for row in result.rows)
        print_table([*map(printable, result.columns)], rows)
        print()


def print_matches(
    matches: Sequence[Match], *, verbose: bool, shown: Sequence[str] = (), edges: bool = True
) -> None:
    if not matches:
        return
    names = list(matches[0].nodes)
    apart = len(names) <= _COLUMNS_FIT
    # Edges that have nothing but the labels asked for would only repeat the query.
    edges &= any(_news(edge) for m in matches for link in m.links for edge in link.edges)

    def row(rank: int, found: Match) -> list[str]:
        ids = [printable(node or "-") for node in found.nodes.values()]
        together = " ".join(f"{name}={node}" for name, node in zip(names, ids, strict=True))
        differences = found.differences()
        if not verbose and len(differences) > _DIFFERENCES_SHOWN:
            more = len(differences) - _DIFFERENCES_SHOWN + 1
            differences[_DIFFERENCES_SHOWN - 1 :] = [f"and {more} smaller (-v shows all)"]
        differs = "\n".join(map(printable, differences)) or "nothing"
        return [
            str(rank),
            f"{found.cost:.3f}",
            f"{found.score:.3f}",
            *(ids if apart else [together]),
            differs,
            *(describe_cells(found, attribute) for attribute in shown),
            *([describe_edges(found, verbose=verbose)] if edges else []),
        ]

    headers = ["rank", "cost", "score", *(names if apart else ["nodes"]), "what differed"]
    headers += [*map(printable, shown), *["edges"] * edges]
    print_table(headers, (row(rank, found) for rank, found in enumerate(matches, 1)))
    print()


def describe_cells(found: Match, attribute: str) -> str:
    cells = found.cells_of(attribute).items()
    return "\n".join(printable(f"{n.removesuffix(f'.{attribute}')}: {cell}") for n, cell in cells)


def describe_edges(found: Match, *, verbose: bool) -> str:
    """A line for each edge, with what conditions read first, and then its times and amounts."""
    read = {name.rpartition(".")[2] for each in found.conditions for name in each.found}

    def rank(cell: tuple[str, str]) -> tuple[bool, ...]:
        name, text = cell
        is_text = math.isnan(read_number(text)) and math.isnan(read_time(text))
        return name not in read, is_text, not _TIME_OR_AMOUNT.search(name)

    lines = []
    for edge in (edge for link in found.links for edge in link.edges):
        cells = [f"{name} {text}" for name, text in sorted(_news(edge).items(), key=rank)]
        if not verbose and len(cells) > _CELLS_SHOWN + 1:
            cells[_CELLS_SHOWN:] = [f"and {len(cells) - _CELLS_SHOWN} more (-v)"]
        lines.append(f"{edge.source} -> {edge.target}{': ' * bool(cells)}{', '.join(cells)}")
    return "\n".join(map(printable, lines))


def _news(edge: MatchedEdge) -> dict[str, str]:
    """Its cells, but for a label that is just what the query wrote."""
    asked = [fold(term.wanted) for term in edge.terms if term.name == "label"]
    cells = edge.attributes.items()
    return {name: x for name, x in cells if name != "label" or f'"{fold(x)}"' not in asked}


def describe_verdict(result: MatchResult) -> str:
    if result.rows is not None:
        return _describe_rows(result, counted(len(result.rows), "row"))
    number = len(result.matches) if result.count is None else result.count
    found = counted(number, "match")
    hint = f"\nHint: {printable(result.hint)}." if result.hint else ""
    if result.status == "stopped":
        floor = f" Nothing unexplored costs under {result.floor:.3g}." if result.floor else ""
        return f"Stopped, not proven: {found} so far.{floor}"
    claim = (
        "no cheaper one was left out" if number and result.count is None else "there are no more"
    )
    if not number:
        found, claim = "no match", "none was overlooked"
    if result.status == "peers-missing":
        return f"Peers are missing: {found}, and {claim} among the peers that answered.{hint}"
    return f"Proven: {found}, and {claim}.{hint}"


def _describe_rows(result: MatchResult, rows: str) -> str:
    hint = f"\nHint: {printable(result.hint)}." if result.hint else ""
    if result.status == "stopped":
        return f"Stopped, not proven: {rows}, from only the matches found so far."
    if result.status == "peers-missing":
        return f"Peers are missing: {rows}, from only the peers that answered.{hint}"
    return f"Proven: {rows}.{hint}"
