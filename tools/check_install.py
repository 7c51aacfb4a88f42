"""Installs p2pmatch outside the checkout in five ways, and runs the demo from each.

    python tools/check_install.py

It checks the last commit: from a built wheel and from a git URL, each with and without [all].
The fifth has each dependency at the lowest version that pyproject.toml allows, and also runs the
tests that lean most on those libraries.
"""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
# Some versions of pip refuse a requirement whose URL has no host.
SOURCE = ROOT.as_uri().replace("file://", "git+file://localhost", 1)
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
EXTRA_MODULES = ("aiohttp", "pyarrow", "pyoxigraph", "python_calamine")
COUNT_EXTRAS = (
    f"from importlib.util import find_spec; print(sum(map(bool, map(find_spec, {EXTRA_MODULES}))))"
)
IMPORT_COMMANDS = (
    "from p2pmatch.cli.program import COMMANDS, build_app; "
    "[build_app(name) for names in COMMANDS.values() for name in names]"
)
TEST_TOOLS = ("igraph", "networkx", "openpyxl", "pandas", "pytest", "pytest-timeout")
TESTS = ("tests/promises", "tests/graph", "tests/query", "tests/network/test_wire.py")


def lowest_versions() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = project["optional-dependencies"]
    extras = (each for name in groups.keys() - {"dev", "bench"} for each in groups[name])
    return [
        each.replace(">=", "==") for each in (*project["dependencies"], *extras) if ">=" in each
    ]


def run(folder: Path, *command: str | Path) -> str:
    environment = {name: text for name, text in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def check(url: str, extras: str, *, lowest: bool = False) -> None:
    with TemporaryDirectory(prefix="p2pmatch-install-") as name:
        folder = Path(name)
        python, program = folder / "venv/bin/python", folder / "venv/bin/p2pmatch"
        run(folder, sys.executable, "-m", "venv", "--without-pip", "venv")
        wanted = f"p2pmatch{extras} @ {url}"
        others = [*lowest_versions(), *TEST_TOOLS] if lowest else []
        run(folder, *PIP, "--python", python, "install", "--no-compile", wanted, *others)
        if int(run(folder, python, "-c", COUNT_EXTRAS)) != (len(EXTRA_MODULES) if extras else 0):
            sys.exit(f"{wanted} did not bring the right extras")
        run(folder, python, "-c", IMPORT_COMMANDS)
        if lowest:
            run(ROOT, python, "-m", "pytest", "-q", *TESTS)
        told = json.loads(run(folder, program, "demo", "--json"))
    if told["status"] != "proven" or not told["matches"] or len(told["peers"]["answered"]) != 4:
        sys.exit(f"the demo of {wanted} went wrong: {told}")
    print(f"ok  {wanted}{', at the lowest versions' * lowest}", flush=True)


def main() -> None:
    with TemporaryDirectory(prefix="p2pmatch-wheel-") as name:
        run(Path(name), *PIP, "wheel", "--no-deps", SOURCE)
        (wheel,) = Path(name).glob("*.whl")
        for url in (wheel.as_uri(), SOURCE):
            for extras in ("", "[all]"):
                check(url, extras)
        check(wheel.as_uri(), "[all]", lowest=True)


if __name__ == "__main__":
    main()
