"""`p2pmatch info`: what a file or a network holds."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from p2pmatch.cli.flags import argument
from p2pmatch.cli.jobs import Source, describe_outcome, exit_with
from p2pmatch.cli.output import JsonFlag, print_json, print_table, printable
from p2pmatch.graph.summary import Attribute, TableSummary
from p2pmatch.jobs.info.originator import Description, describe, write_date
from p2pmatch.wording import counted

_LABELS_SHOWN = 12


def info(
    source: Source,
    paths: Annotated[list[Path] | None, argument("PATH", "The same as --data.")] = None,
    as_json: JsonFlag = False,
) -> None:
    found = replace(source, data=[*(paths or []), *(source.data or [])]).run(describe)
    if as_json:
        print_json(found.to_json())
    else:
        _show(found)
    exit_with(found.outcome)


def _show(found: Description) -> None:
    sizes = found.sizes
    edges = counted(sizes.edges, "edge")
    if sizes.undirected_edges is not None:
        edges = counted(sizes.undirected_edges, "undirected edge")
        edges += f" ({sizes.edges:,} with both directions)"
    print(f"{'' if sizes.exact else 'About '}{counted(sizes.nodes, 'node')} and {edges}.")
    _show_table("Node", found.nodes)
    _show_table("Edge", found.edges)
    if len(found.shards) > 1:
        print()
        print_table(
            ["shard on", "nodes", "rows", "edges"],
            (
                [", ".join(s.peers), f"{s.nodes:,}", f"{s.rows:,}", f"{s.edges:,}"]
                for s in found.shards
            ),
        )
        print("Labels and values count once for each shard that holds them.")
    print(f"\n{describe_outcome(found.outcome)}")


def _show_table(kind: str, table: TableSummary) -> None:
    if table.labels:
        shown = [f"{label} ({count:,})" for label, count in table.labels.items()][:_LABELS_SHOWN]
        more = ", and more" if len(table.labels) > _LABELS_SHOWN else ""
        print(f"\n{kind} labels: {printable(', '.join(shown))}{more}")
    if table.attributes:
        print()
        print_table(
            [f"{kind.lower()} attribute", "values", "distinct", "reads as"],
            (
                [name, f"{attribute.count:,}", f"{attribute.distinct:,}", _readings(attribute)]
                for name, attribute in table.attributes.items()
            ),
        )


def _readings(attribute: Attribute) -> str:
    readings = []
    if numbers := attribute.numbers:
        readings.append((numbers.count, f"numbers from {numbers.low:.12g} to {numbers.high:.12g}"))
    if times := attribute.times:
        readings.append(
            (times.count, f"dates from {write_date(times.low)} to {write_date(times.high)}")
        )
    if rest := attribute.count - sum(count for count, _ in readings):
        readings.append((rest, "text"))
    if len(readings) == 1:
        return readings[0][1]
    return "; ".join(f"{text} ({count:,})" for count, text in sorted(readings, reverse=True))
