"""`p2pmatch doctor`: why a peer cannot join."""

import shutil
import sys
from textwrap import fill

import typer
import uvloop

from p2pmatch.api.arguments import check_timeout
from p2pmatch.cli.flags import option
from p2pmatch.cli.output import JsonFlag, print_json, printable, warn
from p2pmatch.cli.peer import JoinFlags
from p2pmatch.device.diagnosis import Diagnosis, Finding
from p2pmatch.network.node import JOIN_PATIENCE


def doctor(
    joining: JoinFlags,
    timeout: float = option("SECONDS", "How long to wait for each answer.", JOIN_PATIENCE),
    as_json: JsonFlag = False,
) -> None:
    check_timeout(timeout)
    findings: list[Finding] = []

    def report(finding: Finding) -> None:
        findings.append(finding)
        if not as_json:
            _print_finding(finding)

    uvloop.run(Diagnosis(joining.gather(warn), timeout, report).run())
    failed = list(dict.fromkeys(found.check for found in findings if found.verdict == "failed"))
    if as_json:
        print_json({"ok": not failed, "checks": list(map(vars, findings))})
    elif failed:
        print(f"\nTo mend: {', '.join(failed)}.")
    elif any(found.check == "peers" and found.verdict == "warning" for found in findings):
        print("\nSome peers do not answer at their addresses; see the warnings.")
    else:
        print("\nNothing stands in the way.")
    raise typer.Exit(1 if failed else 0)


def _print_finding(finding: Finding) -> None:
    head = f"{finding.verdict:8}{finding.check:11}"
    line = head + printable(finding.detail)
    if sys.stdout.isatty():
        width = max(shutil.get_terminal_size().columns, 2 * len(head))
        line = fill(line, width, subsequent_indent=" " * len(head), break_on_hyphens=False)
    print(line, flush=True)
