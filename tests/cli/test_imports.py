"""A command loads only what it runs, which keeps start-up quick and a peer small."""

import subprocess
import sys

import pytest

LISTING_MODULES = """
import atexit, sys
atexit.register(lambda: print("modules:", *sys.modules, file=sys.stderr))
from p2pmatch.cli.main import main
main()
"""


def run(*arguments):
    """The finished process, and the modules that it imported."""
    command = [sys.executable, "-c", LISTING_MODULES, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    return done, set(done.stderr.partition("modules:")[2].split())


@pytest.mark.parametrize(
    ("word", "code", "says"),
    [("--version", 0, "."), ("--help", 0, "Rank the brokers"), ("mach", 2, "Did you mean 'match'")],
)
def test_the_program_alone_imports_no_command(word, code, says):
    done, modules = run(word)
    assert done.returncode == code
    assert says in done.stdout + done.stderr.partition("modules:")[0]
    assert "typer" in modules
    assert not modules & {"numpy", "zmq", "asyncio", "p2pmatch.jobs"}


def test_a_match_on_files_imports_no_other_job_and_no_sockets(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\na,b\n")
    done, modules = run("match", "(a)-->(b)", "--data", tmp_path)
    assert done.returncode == 0, done.stderr
    jobs = {name.split(".")[2] for name in modules if name.startswith("p2pmatch.jobs.")}
    assert jobs == {"borders", "core", "match"}
    assert "zmq" not in modules
