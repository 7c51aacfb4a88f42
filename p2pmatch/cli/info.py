"""`p2pmatch info`: what a file or a network holds."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

from p2pmatch.cli.flags import argument
from p2pmatch.cli.jobs import Source, describe_outcome, exit_with
from p2pmatch.cli.output import JsonFlag, print_json, print_table, printable
from p2pmatch.graph.summary import Attribute, TableSummary
from p2pmatch.jobs.info.originator import Description, describe
from p2pmatch.query.times import write_time
from p2pmatch.wording import counted

_LABELS_SHOWN = 12
_FIRST, _LAST = -62_135_596_800, 253_402_300_799  # The years 1 to 9999.


def info(
    source: Source,
    paths: Annotated[list[Path] | None, argument("PATH", "The same as --data.")] = None,
    as_json: JsonFlag = False,
) -> None:
    found = replace(source, data=[*(paths or []), *(source.data or [])]).run(describe)
    if as_json:
        print_json(_document(found))
    else:
        _show(found)
    exit_with(found.outcome)


def _document(found: Description) -> dict[str, Any]:
    document = found.outcome.to_json() | asdict(found.sizes)
    for kind, table in (("node", found.nodes), ("edge", found.edges)):
        attributes = asdict(table)["attributes"]
        for times in filter(None, (attribute["times"] for attribute in attributes.values())):
            times.update(low=_iso(times["low"]), high=_iso(times["high"]))
        document |= {f"{kind}_labels": table.labels, f"{kind}_attributes": attributes}
    return document | {"shards": [asdict(shard) for shard in found.shards]}


def _iso(seconds: float) -> str:
    return write_time(min(max(seconds, _FIRST), _LAST))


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
        readings.append((times.count, f"dates from {_iso(times.low)} to {_iso(times.high)}"))
    if rest := attribute.count - sum(count for count, _ in readings):
        readings.append((rest, "text"))
    if len(readings) == 1:
        return readings[0][1]
    return "; ".join(f"{text} ({count:,})" for count, text in sorted(readings, reverse=True))
