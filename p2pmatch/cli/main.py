"""The `p2pmatch` program: runs a command, and turns failures into messages and exit codes.

Whatever is slow to import is imported only once Ctrl-C is in hand.
"""

import io
import os
import sys
import warnings

from p2pmatch.cli.signals import hold_interrupt, release_interrupt
from p2pmatch.errors import InputError, P2PMatchError

_INTERRUPTED = 130
# These answer `stopped` however early Ctrl-C comes, so `Source.run` releases it.
_JOBS = ("match", "discover", "learn", "like", "centrality", "info")


def main() -> None:
    hold_interrupt()
    # BLAS threads would each take memory on a small device, and no hot path uses them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        code = _run(sys.argv[1:]) if sys.argv[1:] else _run(["--help"]) or 2
        print(end="", flush=True)
    except KeyboardInterrupt:
        code = _fail("interrupted", _INTERRUPTED)
    except BrokenPipeError:
        code = _drop_output()
    except (P2PMatchError, OSError) as error:
        code = _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        code = _fail("there is not enough memory", 1)
    sys.exit(code)


def _run(arguments: list[str]) -> int:
    import typer

    from p2pmatch.cli.output import JsonOutput, warn
    from p2pmatch.cli.program import build_app

    warnings.showwarning = lambda message, *_, **__: warn(str(message))
    # The program's own flags take no value, so the first other word is the command.
    command = next((word for word in arguments if not word.startswith("-")), None)
    app = build_app(command)
    if command not in _JOBS:
        release_interrupt()
    try:
        code: int = app(arguments, prog_name="p2pmatch", standalone_mode=False) or 0
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        advice = f"\nTry '{context.command_path} --help'." if context else ""
        raise InputError(error.format_message() + advice) from None
    if code == _INTERRUPTED:
        JsonOutput.print_failure("interrupted")
    return code


def _fail(reason: str, code: int) -> int:
    from p2pmatch.cli.output import JsonOutput, printable

    print(f"error: {printable(reason, keep_lines=True)}", file=sys.stderr)
    try:
        JsonOutput.print_failure(reason)
        print(end="", flush=True)
    except OSError:
        _drop_output()
    return code


def _drop_output() -> int:
    """Or Python would try to write it again on exit, and complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 1
