"""Time and memory of loading a CSV folder: a generated graph, and an eighth of it.

    python -m tools.bench.reading [--nodes 1000000]

Each load is a process of its own. Memory is read from /proc, so this needs Linux.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from p2pmatch.graph.readers import read_graph


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def load(folder: Path) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    segment = read_graph([folder]).merged
    print(
        f"{folder.name}: {segment.row_count:,} rows and {segment.edge_count:,} edges in "
        f"{time.perf_counter() - wall:.1f} s ({time.process_time() - cpu:.1f} s of CPU); "
        f"{megabytes('VmHWM'):.0f} MB at peak, {megabytes('VmRSS'):.0f} MB afterwards"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--load", type=Path, help="measure this path alone")
    arguments = parser.parse_args()
    if arguments.load:
        load(arguments.load)
        return
    with TemporaryDirectory() as folder:
        generate = ["generate", folder, "--nodes", str(arguments.nodes), "--shards", "8"]
        subprocess.run(
            [sys.executable, "-m", "p2pmatch", *generate], check=True, stdout=subprocess.DEVNULL
        )
        for name in ("whole", "shard-0"):
            subprocess.run([sys.executable, __file__, "--load", f"{folder}/{name}"], check=True)


if __name__ == "__main__":
    main()
