"""Time and memory of loading a generated graph, an eighth of it as CSV and as JSON, and repeats.

    python -m tools.bench.reading [--nodes 1000000]

Each load is a process of its own. Memory is read from /proc, so this needs Linux.
"""

import argparse
import csv
import gzip
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from p2pmatch.graph.readers import read_graph


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def load(folder: Path) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    pause = 0.0
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(read_graph, [folder], on_warning=lambda _: None)
        while not reading.done():
            before = time.process_time()
            time.sleep(0.01)
            pause = max(pause, time.process_time() - before)
    segment = reading.result().merged
    print(
        f"{folder.name}: {segment.row_count:,} rows and {segment.edge_count:,} edges in "
        f"{time.perf_counter() - wall:.1f} s ({time.process_time() - cpu:.1f} s of CPU); "
        f"{megabytes('VmHWM'):.0f} MB at peak, {megabytes('VmRSS'):.0f} MB afterwards; "
        f"other threads waited for up to {pause:.2f} s of CPU"
    )


def write_others(folder: Path) -> None:
    graph = {}
    for name in ("nodes", "edges"):
        with (folder / "shard-0" / f"{name}.csv").open(newline="") as table:
            graph[name] = list(csv.DictReader(table))
    (folder / "shard-0.json").write_text(json.dumps(graph))
    (folder / "repeats.csv.gz").write_bytes(
        gzip.compress(b"source,target\n" + b"a,b\n" * (40 << 20))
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
        write_others(Path(folder))
        for name in ("whole", "shard-0", "shard-0.json", "repeats.csv.gz"):
            subprocess.run([sys.executable, __file__, "--load", f"{folder}/{name}"], check=True)


if __name__ == "__main__":
    main()
