"""What the mining jobs send, beside the shards under xz: `python -m tools.bench.gathering [JOB …]`.

Public graphs are split at random over four simulated peers, and written in the order of their own
files, which compresses best. The regional workload has eight sites. The run fails if a job passes
its bound. `--no-gather` measures the distributed way, which takes far longer and has no bound.
"""

import argparse
import csv
import gzip
import lzma
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zlib import crc32

from p2pmatch.cli.output import format_bytes, print_table
from p2pmatch.graph.readers import read_graph
from p2pmatch.jobs.centrality.model import CentralityOptions
from p2pmatch.jobs.centrality.originator import rank_brokers
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.jobs.discover.originator import discover
from p2pmatch.jobs.learn.model import LearnOptions
from p2pmatch.jobs.learn.originator import learn
from p2pmatch.jobs.like.model import LikeOptions
from p2pmatch.jobs.like.originator import find_like
from p2pmatch.sim import run_on
from tools.acceptance import regional, register
from tools.bench.public import PUBLIC_DATA

PEERS = 4
JOBS: dict[str, Any] = {
    "centrality": rank_brokers,
    "discover": discover,
    "learn": learn,
    "like": find_like,
}
RATINGS = partial(LikeOptions, amount_column="rating")
CASES: dict[str, list[tuple[str, str, Any]]] = {
    "mutag": [("discover", "", DiscoveryOptions())],
    "bitcoin-otc": [
        ("centrality", "exact", CentralityOptions()),
        ("centrality", "256 samples", CentralityOptions(samples=256)),
        ("like", "1 id", RATINGS(("35",))),
        ("like", "3 ids", RATINGS(("6", "2", "5"))),
    ],
    "hprd": [("centrality", "256 samples", CentralityOptions(samples=256))],
    "dblp4": [("learn", "", LearnOptions())],
    "register 10000": [("discover", "", DiscoveryOptions()), ("learn", "", LearnOptions())],
    "register 100000": [("learn", "", LearnOptions())],
    "regional 100000": [("discover", "", DiscoveryOptions()), ("learn", "", LearnOptions())],
}


def write_shards(name: str, folder: Path) -> list[Path]:
    kind, _, nodes = name.partition(" ")
    if kind == "regional":
        regional.write(folder, int(nodes), 8, 0.02, 1)
        return sorted(folder.glob("shard-*"))
    if kind == "register":
        register.write(folder, int(nodes), 100, 1)
    shards = [folder / f"shard-{number}" for number in range(PEERS)]
    for table in ("nodes.csv", "edges.csv"):
        for path in (folder if nodes else PUBLIC_DATA / name).glob(f"{table}*"):
            _deal(path, [shard / table for shard in shards])
    return shards


def _deal(path: Path, places: list[Path]) -> None:
    """A row goes by a hash of its id, and an edge with its source."""
    with ExitStack() as files:
        opener: Any = gzip.open if path.suffix == ".gz" else open
        lines = csv.reader(files.enter_context(opener(path, "rt", newline="")))
        header, writers = next(lines), []
        for place in places:
            place.parent.mkdir(exist_ok=True)
            writers.append(csv.writer(files.enter_context(place.open("w")), lineterminator="\n"))
            writers[-1].writerow(header)
        for line in lines:
            writers[crc32(line[0].encode()) * len(places) >> 32].writerow(line)


def xz_bytes(shards: list[Path]) -> int:
    return sum(len(lzma.compress(f.read_bytes())) for shard in shards for f in shard.glob("*.csv"))


def measure(name: str, wanted: list[str], gather: bool) -> Iterator[tuple[list[str], bool]]:
    cases = [case for case in CASES[name] if case[0] in wanted]
    if not cases:
        return
    with TemporaryDirectory() as folder:
        paths = write_shards(name, Path(folder))
        shards, xz = [read_graph([path]) for path in paths], xz_bytes(paths)
    for job, variant, options in cases:
        asked = replace(options, gather=gather)
        result = run_on(shards, partial(JOBS[job], options=asked, control=Control()))
        sent, way = result.stats.bytes, "gathered" if result.gathered else "distributed"
        within = sent <= 1.5 * xz + 20_000 or not gather
        if name.startswith("regional"):
            within = sent < xz and not result.gathered
        sizes = format_bytes(sent), format_bytes(xz), f"{sent / xz:.2f}"
        row = [job, name, variant, way, *sizes]
        print(*row, file=sys.stderr)
        yield row, within and result.status in ("proven", "complete")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--graph", action="append", choices=CASES)
    parser.add_argument("--no-gather", action="store_true")
    flags = parser.parse_args()
    measured = [
        each
        for name in flags.graph or CASES
        for each in measure(name, flags.jobs or list(JOBS), not flags.no_gather)
    ]
    headers = ["job", "graph", "asked", "way", "sent", "under xz", "ratio"]
    print_table(headers, sorted(row for row, _ in measured))
    sys.exit(not all(within for _, within in measured))


if __name__ == "__main__":
    main()
