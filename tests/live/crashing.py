"""Runs one history of changes many times, each killed one step later than the last.

    python -m tests.live.crashing FOLDER

Run n leaves the store FOLDER/n, and FOLDER/n.done with a byte for each change that returned.
"""

import os
import signal
import sys
from itertools import count
from pathlib import Path

from p2pmatch.graph.shard import increment_id
from p2pmatch.graph.store import Store
from tests.live.data import numbered
from tests.match.cases import build

HISTORY = [
    ("base", -1),
    *(("add", number) for number in range(4)),
    ("merge", None),
    ("remove", 1),
    ("base", -2),
    ("add", 1),
    ("replace", (-2, 2)),
    ("follow", 7),
    ("follow", 8),
]
DISK_CALLS = {"execute", "executescript", "flush", "fsync", "mkdir", "replace", "unlink"}


def segment_of(number):
    """For several numbers, new rows for their nodes."""
    if isinstance(number, tuple):
        return build([{"id": f"n{each}", "x": "new"} for each in number], [])
    return numbered(number or 0)


def run(folder, steps):
    def countdown(_, event, function):
        nonlocal steps
        if event == "c_return" and function.__name__ in DISK_CALLS:
            steps -= 1
            if steps < 0:
                os.kill(os.getpid(), signal.SIGKILL)

    segments = {number: segment_of(number) for _, number in HISTORY}
    with folder.with_suffix(".done").open("wb", buffering=0) as done:
        sys.setprofile(countdown)
        store = Store(folder)
        for change, number in HISTORY:
            if change == "base":
                store.set_base(segments[number], str(number))
            elif change == "add":
                store.add(segments[number], "", 0)
            elif change == "replace":
                store.add(segments[number], "", 0, replacing=True)
            elif change == "follow":
                store.append(segments[number], "log", 0, {"cursor": number}, span=1)
            elif change == "remove":
                store.remove([increment_id(segments[number].digest)])
            else:
                store.merge()
            done.write(b".")


def main():
    for steps in count():
        if not (child := os.fork()):
            run(Path(sys.argv[1], str(steps)), steps)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(code)


if __name__ == "__main__":
    main()
