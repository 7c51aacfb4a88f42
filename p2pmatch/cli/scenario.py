"""`p2pmatch scenario`: play a scripted bad network, and judge what the queries said."""

import signal
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from p2pmatch.cli.flags import argument, option
from p2pmatch.cli.jobs import progress_line
from p2pmatch.cli.output import JsonFlag, format_bytes, print_json, print_table, printable
from p2pmatch.cli.signals import stop_signals
from p2pmatch.scenario.report import QueryReport, ScenarioReport
from p2pmatch.scenario.script import Backend, Scenario

_LINKS_SHOWN = 21
_EVENTS_SHOWN = 60


def scenario(
    file: Annotated[Path, argument("FILE", "A scenario, in TOML.")],
    backend: Backend = option(
        None, "Virtual time, real peers behind proxies, or (as root) in namespaces.", "simulator"
    ),
    seed: int | None = option("N", "Instead of the file's.", min=0),
    as_json: JsonFlag = False,
) -> None:
    script = Scenario.load(file)
    # Being told to stop takes the same way out as Ctrl-C, on which all is cleaned up.
    for number in stop_signals() - {signal.SIGINT}:
        signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))
    with progress_line() as show:
        report = script.run(
            backend, seed=seed, on_event=lambda time, words: show(f"{time:.1f} s: {words}")
        )
    if as_json:
        print_json(report.to_json())
    else:
        _print_report(report, script.about)
    raise typer.Exit(0 if report.passed else 1)


def _print_report(report: ScenarioReport, about: str) -> None:
    print(printable(f"{report.name} ({report.backend}, seed {report.seed}). {about}".strip()))
    print(f"The fleet formed in {report.forming_seconds:.1f} s; times count from then.\n")
    events = [[_seconds(time), words] for time, words in report.timeline]
    _print_some(["time", "event"], events, _EVENTS_SHOWN)
    headers = ["query", "status", "matches", "recall", "first", "verdict", "sent", "missing"]
    print_table(headers, map(_query_row, report.queries))
    print()
    _print_some(["link", "there", "back"], _link_rows(report.links), _LINKS_SHOWN)
    checks = [(query, check) for query in report.queries for check in query.checks]
    for query in report.queries:
        if query.error:
            print(printable(f"{query.name} failed: {query.error}"))
    for query, check in checks:
        if not check.passed:
            difference = f"expected {_value(check.expected)}, got {_value(check.got)}"
            print(printable(f"FAILED {query.name}, {check.name}: {difference}"))
    held = sum(check.passed for _, check in checks)
    print(f"{'Passed' if report.passed else 'Failed'}: {held} of {len(checks)} checks hold.")


def _print_some(headers: list[str], rows: list[list[str]], most: int) -> None:
    print_table(headers, rows[:most])
    print(f"and {len(rows) - most:,} more (--json has all)\n" if len(rows) > most else "")


def _query_row(query: QueryReport) -> list[str]:
    result = query.result
    return [
        query.name,
        query.status,
        str(len(result.matches)) if result else "-",
        "-" if query.recall is None else f"{query.recall:.0%}",
        _seconds(query.first_seconds),
        _seconds(query.seconds),
        format_bytes(result.stats.bytes) if result else "-",
        _value(result and list(result.peers.missing)),
    ]


def _link_rows(links: Mapping[tuple[str, str], int]) -> list[list[str]]:
    """The busiest first."""
    pairs = {(min(pair), max(pair)) for pair in links}
    sizes = {(a, b): (links.get((a, b), 0), links.get((b, a), 0)) for a, b in sorted(pairs)}
    busiest = sorted(sizes, key=lambda pair: -sum(sizes[pair]))
    return [[" <-> ".join(pair), *map(format_bytes, sizes[pair])] for pair in busiest]


def _seconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds:.2f} s"


def _value(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(value) or "none"
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
