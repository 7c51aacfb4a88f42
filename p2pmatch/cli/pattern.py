"""`p2pmatch pattern`: check a pattern, convert it, or cut one from the data."""

import sys
from dataclasses import dataclass
from typing import Annotated

from p2pmatch.cli.flags import argument, option, switch
from p2pmatch.cli.jobs import Source, describe_outcome, exit_with
from p2pmatch.cli.output import JsonFlag, print_json, warn
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.job import Outcome
from p2pmatch.jobs.pattern.originator import DEFAULT_NODES, cut_fragment
from p2pmatch.query.document import query_to_json
from p2pmatch.query.model import Query
from p2pmatch.query.writing import query_to_text


@dataclass
class CutFlags:
    """The flags that say which part of the data becomes a pattern."""

    around: list[str] | None = option(
        "ID", "Cut a pattern from the data around this node. Repeatable."
    )
    hops: int = option("N", "Take the nodes up to this many edges away.", 1)
    max_nodes: int = option("N", "Keep at most this many nodes, nearest first.", DEFAULT_NODES)
    attribute: list[str] | None = option(
        "NAME", "Make terms of this attribute, not label. Repeatable."
    )
    all_attributes: bool = switch("Make terms of every attribute.")

    def cut(self, source: Source) -> tuple[Query, Outcome]:
        if self.attribute and self.all_attributes:
            raise InputError("give either --attribute or --all-attributes")
        outcomes: list[Outcome] = []
        query = source.run(
            lambda endpoint, control: cut_fragment(
                endpoint,
                self.around or [],
                self.hops,
                max_nodes=self.max_nodes,
                attributes=None if self.all_attributes else self.attribute or ["label"],
                control=control,
                on_warning=warn,
                on_outcome=outcomes.append,
            )
        )
        return query, outcomes[0]


def pattern(
    query: Annotated[
        str | None, argument("[QUERY]", "A pattern, or a file with a pattern or a graph.")
    ] = None,
    *,
    cutting: CutFlags,
    source: Source,
    as_json: JsonFlag = False,
) -> None:
    if (query is None) == (not cutting.around):
        raise InputError("give either QUERY, or --around ID with --data or --join")
    if query is None:
        fragment, outcome = cutting.cut(source)
        _print(fragment, as_json)
        print(describe_outcome(outcome), file=sys.stderr)
        exit_with(outcome)
    if cutting != CutFlags() or source.data or source.join:
        raise InputError("--data, --join and the flags that shape a fragment need --around ID")
    _print(source.read_query(query), as_json)


def _print(query: Query, as_json: bool) -> None:
    if as_json:
        print_json(query_to_json(query))
    else:
        # This is a file to be read back, so its encoding must not depend on the locale.
        sys.stdout.buffer.write(f"{query_to_text(query)}\n".encode())
        sys.stdout.flush()
