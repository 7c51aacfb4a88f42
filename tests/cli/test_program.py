"""What holds for every command: one JSON document, no traceback, and Ctrl-C at any moment."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest

from tests.console.running import Console
from tests.fleet import PROGRAM, run_cli

# Ctrl-C arrives just as the program begins to import its libraries.
PRESSED_AT_START = """
import signal, sys
sys.addaudithook(
    lambda event, about: event == "import" and about[0] == "typer" and signal.raise_signal(2)
)
from p2pmatch.cli.main import main
main()
"""


@pytest.fixture
def edges(tmp_path):
    (path := tmp_path / "edges.csv").write_text("source,target\na,b\n")
    return path


def interrupted_at_start(*arguments):
    command = [sys.executable, "-c", PRESSED_AT_START, *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert "Traceback" not in done.stderr
    return done.returncode, json.loads(done.stdout)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["peers"], "--join"), (["keygen", "file", "--bogus"], "--bogus")],
)
def test_bad_usage_is_one_json_document_too(arguments, cause):
    done = run_cli(*arguments, "--json")
    assert done.returncode == 2
    assert cause in json.loads(done.stdout)["error"]
    assert f"p2pmatch {arguments[0]} --help" in done.stderr


@pytest.mark.parametrize(
    "job", [["match", "(a)"], ["discover"], ["learn"], ["like", "a"], ["centrality"], ["info"]]
)
def test_ctrl_c_during_start_up_stops_a_job(edges, job):
    code, document = interrupted_at_start(*job, "--data", edges)
    assert (code, document["status"], document["peers"]["answered"]) == (3, "stopped", [])


def test_ctrl_c_during_start_up_ends_another_command(tmp_path):
    assert interrupted_at_start("keygen", tmp_path / "key") == (130, {"error": "interrupted"})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("inherited", [signal.SIG_DFL, signal.SIG_IGN], ids=["plain", "background"])
def test_ctrl_c_while_joining_stops_a_job(inherited):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        mute.settimeout(90)
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        process = subprocess.Popen(
            [*PROGRAM, "match", "(a)", "--join", address, "--timeout", "60", "--json"],
            stdout=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, inherited),
        )
        with mute.accept()[0]:
            process.send_signal(signal.SIGINT)
            document = json.loads(process.communicate(timeout=90)[0])
    assert (process.returncode, document["status"], document["floor"]) == (3, "stopped", 0)


@pytest.mark.parametrize("inherited", [signal.SIG_DFL, signal.SIG_IGN], ids=["plain", "nohup"])
def test_the_console_outlives_its_terminal_only_under_nohup(tmp_path, inherited):
    with subprocess.Popen(
        [*PROGRAM, "console", "--json", "--history", tmp_path / "history"],
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, inherited),
    ) as process:
        try:
            url = json.loads(process.stdout.readline())["url"]
            process.send_signal(signal.SIGHUP)
            if inherited == signal.SIG_IGN:
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(1)
                assert Console(url, process).api("state")["runs"] == {}
                process.terminate()
            assert process.wait(60) == 0
        finally:
            process.kill()


def test_a_closed_pipe_ends_a_command_quietly(edges):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*PROGRAM, "match", "(a)", "--data", edges, "--json"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, timeout=120, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")
