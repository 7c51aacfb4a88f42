"""A command that keeps running, and the processes that it starts."""

import subprocess
from contextlib import contextmanager

from tests.fleet import PROGRAM


@contextmanager
def running(*arguments, **options):
    command = [*PROGRAM, *map(str, arguments)]
    with subprocess.Popen(command, text=True, stdout=subprocess.PIPE, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def peers_under(folder):
    """The ids of the live peer processes whose flags name something in the folder."""
    command = ["ps", "-Aww", "-o", "pid=,args="]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [
        int(line.split()[0]) for line in lines if "p2pmatch peer " in line and f"={folder}" in line
    ]
