"""Plays random fault schedules on the simulator, and has the reference matcher judge each.

    python tools/fault_schedules.py [--first 0] [--count 2000]

It exits 1 on any false match, false proof, false floor, hang or leaked state. A failing seed
repeats exactly; `--count 1` also prints its schedule and traceback.
"""

import argparse
import signal
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.scenario.schedules import Examiner

SPINNING = 30
"""Seconds of CPU. A loop that never waits would not let virtual time reach its deadline."""


class Spinning(KeyboardInterrupt):
    """The one kind of exception that an event loop lets through."""


def give_up(*_: object) -> None:
    raise Spinning(f"still running after {SPINNING} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    flags = parser.parse_args()
    signal.signal(signal.SIGVTALRM, give_up)
    examiner = Examiner()
    endings: Counter[str] = Counter()
    faults: Counter[str] = Counter()
    history: Counter[str] = Counter()
    ways: Counter[str] = Counter()
    for seed in range(flags.first, flags.first + flags.count):
        signal.setitimer(signal.ITIMER_VIRTUAL, SPINNING)
        try:
            run = examiner.examine(seed)
        except (Exception, Spinning) as failure:
            endings["FAILED"] += 1
            where = traceback.extract_tb(failure.__traceback__)[-1].name
            print(f"seed {seed}, in {where}: {failure!r:.300}", flush=True)
            if flags.count == 1:
                print(examiner.schedule, traceback.format_exc(), sep="\n")
        else:
            endings[run.result.status if run.result else "originator vanished"] += 1
            faults.update(run.landed)
            history.update(run.history)
            ways.update(examiner.schedule.ground.ways)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    tallies = {"Endings": endings, "Before the query": history, "In mid-query": faults}
    for title, counts in (tallies | {"Searches with": ways}).items():
        print(f"{title}: {', '.join(f'{n} {name}' for name, n in counts.most_common())}")
    print(f"{flags.count} schedules in {time.process_time():.0f} s of CPU")
    sys.exit(bool(endings["FAILED"]))


if __name__ == "__main__":
    main()
