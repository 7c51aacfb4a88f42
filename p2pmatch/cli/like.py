"""`p2pmatch like`: these accounts did something in this period; who else behaved so?"""

from dataclasses import dataclass, replace
from typing import Annotated

from p2pmatch.cli.flags import argument, option
from p2pmatch.cli.gathering import NO_GATHER, describe_ending
from p2pmatch.cli.jobs import Source, describe_sent, exit_with
from p2pmatch.cli.output import JsonFlag, print_json, print_table, warn
from p2pmatch.jobs.like.model import Likeness, LikeOptions, LikeProgress, LikeResult, Phase, Time
from p2pmatch.jobs.like.originator import find_like
from p2pmatch.query.times import write_time
from p2pmatch.wording import counted

_UNIX_SECONDS = 5e8, 5e9
"""Numbers in this range (1985 to 2128) are shown as dates; steps are smaller."""


@dataclass
class LikeFlags:
    ids: Annotated[list[str], argument("ID...", "One account, or several that pay each other.")]
    start: str | None = option(
        "TIME", "The example begins: ISO date, Unix seconds or step.", names=["--from"]
    )
    until: str | None = option("TIME", "The example ends, this time or day included.")
    where: str | None = option(
        "TEXT", "What makes the example: '{amount: >= 1000}', or 't.amount >= 1000'."
    )
    k: int = option("N", "List this many.", 10, names=["-k"])
    shortlist: int = option(
        "N", "Rank up to N groups from each search for the shape.", LikeOptions.shortlist
    )
    time_column: str = option("NAME", "The edges' column of times.", "time")
    amount_column: str | None = option(
        "NAME", "The edges' column of amounts.", show_default="amount"
    )


def like(
    source: Source, flags: LikeFlags, no_gather: bool = NO_GATHER, as_json: JsonFlag = False
) -> None:
    options = replace(LikeOptions(**vars(flags)), ids=tuple(flags.ids), gather=not no_gather)
    result = source.run_with_progress(find_like, options, _describe)
    for warning in result.warnings:
        warn(warning)
    if as_json:
        print_json(result.to_json())
    else:
        if result.example:
            print_rows = _print_groups if result.example.phases else _print_accounts
            print_rows([result.example, *result.matches])
        print(_verdict(result))
        print(describe_ending(result))
    exit_with(result.outcome)


def _describe(progress: LikeProgress) -> str:
    if progress.stage == "features":
        return "Building the features, unless the peers have them"
    best = f", best score {progress.matches[0].score:.2f}" if progress.matches else ""
    return (
        f"{counted(progress.shortlisted, 'group')} shortlisted{best}{describe_sent(progress.bytes)}"
    )


def _print_groups(groups: list[Likeness]) -> None:
    rows = [
        [
            *_standing(rank, group),
            ", ".join(name or "-" for name in group.nodes.values()),
            _period(group.phases[0].start, group.phases[-1].until),
            "\n".join(map(_phase, group.phases)),
        ]
        for rank, group in enumerate(groups)
    ]
    print_table(["rank", "score", "accounts", "period", "phases"], rows)


def _print_accounts(accounts: list[Likeness]) -> None:
    """A feature's mean and deviation share a cell, and its credits and debits a column."""
    headers = ["rank", "score", "id", "", "amount", "time between", "parties"]
    sides = ("credit", "in"), ("debit", "out")
    rows = []
    for rank, account in enumerate(accounts):
        values = {name: _number(value) for name, value in (account.features or {}).items()}
        lines = [
            [
                way,
                _spread(values[f"{side}_mean"], values[f"{side}_std"]),
                _spread(values[f"{side}_interarr_mean"], values[f"{side}_interarr_std"]),
                values[f"perp_{way}"],
            ]
            for side, way in sides
        ]
        cells = map("\n".join, zip(*lines, strict=True))
        rows.append([*_standing(rank, account), *map(str, account.nodes.values()), *cells])
    print_table(headers, rows)


def _standing(rank: int, found: Likeness) -> list[str]:
    return [str(rank), f"{found.score:.3f}"] if rank else ["example", ""]


def _phase(phase: Phase) -> str:
    amounts = [each.amount for each in phase.transactions if each.amount is not None]
    total = f", total {_number(sum(amounts))}" if amounts else ""
    period = _period(phase.start, phase.until)
    return f"{phase.number}. {phase.kind} x{len(phase.transactions)}{total}, {period}"


def _period(start: Time, until: Time) -> str:
    first, last = (
        write_time(round(time))
        if not isinstance(time, str) and _UNIX_SECONDS[0] < time < _UNIX_SECONDS[1]
        else str(time)
        for time in (start, until)
    )
    return first if first == last else f"{first} to {last}"


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.3g}"


def _spread(mean: str, deviation: str) -> str:
    return mean if deviation in ("-", "0") else f"{mean} (sd {deviation})"


def _verdict(result: LikeResult) -> str:
    stopped = result.outcome.status == "stopped"
    if result.example is None:
        return "Stopped before the features were built." if stopped else "Nothing was compared."
    groups = counted(result.shortlisted, "group")
    if stopped:
        return f"Stopped early, with {groups} ranked."
    if not result.example.phases:
        return "Nearest by entity features." if result.matches else "No other account is active."
    if not result.matches:
        return "No other group is connected like the example."
    return f"Ranked by behaviour over time, from a shortlist of {groups}."
