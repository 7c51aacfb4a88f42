"""Installs p2pmatch outside the checkout in four ways, and runs the demo from each.

    python tools/check_install.py

It checks the last commit: from a built wheel and from a git URL, each with and without [all].
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

# Some versions of pip refuse a requirement whose URL has no host.
SOURCE = Path(__file__).resolve().parents[1].as_uri().replace("file://", "git+file://localhost", 1)
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
EXTRA_MODULES = ("aiohttp", "pyarrow", "pyoxigraph", "python_calamine")
COUNT_EXTRAS = (
    f"from importlib.util import find_spec; print(sum(map(bool, map(find_spec, {EXTRA_MODULES}))))"
)


def run(folder: Path, *command: str | Path) -> str:
    environment = {name: text for name, text in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def check(url: str, extras: str) -> None:
    with TemporaryDirectory(prefix="p2pmatch-install-") as name:
        folder = Path(name)
        python, program = folder / "venv/bin/python", folder / "venv/bin/p2pmatch"
        run(folder, sys.executable, "-m", "venv", "--without-pip", "venv")
        wanted = f"p2pmatch{extras} @ {url}"
        run(folder, *PIP, "--python", python, "install", "--no-compile", wanted)
        if int(run(folder, python, "-c", COUNT_EXTRAS)) != (len(EXTRA_MODULES) if extras else 0):
            sys.exit(f"{wanted} did not bring the right extras")
        run(folder, program, "--help")  # Imports every command.
        told = json.loads(run(folder, program, "demo", "--json"))
    if told["status"] != "proven" or not told["matches"] or len(told["peers"]["answered"]) != 4:
        sys.exit(f"the demo of {wanted} went wrong: {told}")
    print(f"ok  {wanted}", flush=True)


def main() -> None:
    with TemporaryDirectory(prefix="p2pmatch-wheel-") as name:
        run(Path(name), *PIP, "wheel", "--no-deps", SOURCE)
        (wheel,) = Path(name).glob("*.whl")
        for url in (wheel.as_uri(), SOURCE):
            for extras in ("", "[all]"):
                check(url, extras)


if __name__ == "__main__":
    main()
