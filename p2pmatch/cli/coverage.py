"""`--expect`, and how the peers that a result leaves out are shown to a person."""

import sys
import time
from os.path import isfile
from pathlib import Path
from typing import Annotated

import typer

from p2pmatch.cli.output import format_seconds, printable
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.coverage import Absence
from p2pmatch.jobs.core.job import Outcome
from p2pmatch.network.directory import MAX_NAME, MAX_PEERS, check_name
from p2pmatch.wording import counted

ExpectFlag = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="A peer that must be covered, or a file of such names."),
]
_LONGEST_FILE = 4 * MAX_PEERS * MAX_NAME
_MOST_EXPLAINED = 20


def read_expected(given: list[str] | None) -> tuple[str, ...]:
    # Path's own test raises for a text that is too long to be a file's name.
    lists = (_read_names(Path(each)) if isfile(each) else [each] for each in given or ())  # noqa: PTH113
    return tuple(dict.fromkeys(check_name(name) for names in lists for name in names))


def _read_names(path: Path) -> list[str]:
    try:
        if path.stat().st_size > _LONGEST_FILE:
            raise InputError(f"--expect {path}: too long for a list of names")
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"--expect {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"--expect {path}: not text; save it as UTF-8") from None
    names = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line and not line.startswith("#"):
            try:
                names.append(check_name(line))
            except InputError as error:
                raise InputError(f"--expect {path}, line {number}: {error}") from None
    if not names:
        raise InputError(f"--expect {path}: the file names no peer; put one name on each line")
    return names


def say_awaited(peers: tuple[str, ...]) -> None:
    print(f"Waiting for {printable(', '.join(peers))}.", file=sys.stderr)


def describe_coverage(outcome: Outcome) -> list[str]:
    """Nothing if every peer answered for itself, and has no warning."""
    peers, absences, lines = outcome.peers, outcome.absences, []
    covered = len({*peers.answered, *outcome.replaced} - {*peers.missing})
    if outcome.replaced:
        lines.append(f"A replica stood in for {', '.join(outcome.replaced)}.")
    if peers.missing:
        share = f"{covered:,} of {counted(covered + len(peers.missing), 'peer')}"
        lines.append(f"This covers {share}. Missing, so not searched: {', '.join(peers.missing)}.")
        lines += (f"  {describe_absence(absence)}" for absence in absences[:_MOST_EXPLAINED])
    if len(absences) > _MOST_EXPLAINED:
        lines.append(f"  --json explains the other {len(absences) - _MOST_EXPLAINED:,}.")
    lines += (f"Warning from {text}." for text in outcome.warnings[:_MOST_EXPLAINED])
    return list(map(printable, lines))


def describe_absence(absence: Absence) -> str:
    since = f" (since {describe_moment(absence.since)})" if absence.since else ""
    return f"{absence.name} {absence.detail}{since}. {absence.advice}"


def describe_moment(moment: int) -> str:
    ago = format_seconds(max(round(time.time() - moment), 1))
    return f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(moment))}, {ago} ago"
