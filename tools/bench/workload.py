"""What the benchmarks share: the planted workload on disk, timing, and Markdown tables."""

import asyncio
import json
import lzma
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions, MatchResult
from p2pmatch.query.model import Query
from tools.acceptance import planted, regional

PATTERNS = ("path4", "tree6", "loops6", "loops10")
TOP_TEN = MatchOptions()


@dataclass
class Workload:
    """Generated on first use, and kept in `work` for later runs."""

    work: Path
    nodes: int = 100_000
    seed: int = 1
    layout: str = "scattered"
    peers: int = 8
    border: float = 0.02
    """For the layout `regional`, the share of edges that may leave their site."""

    @cached_property
    def folder(self) -> Path:
        folder = self.work / f"{self.layout}-{self.nodes}-{self.peers}-{self.seed}"
        if self.layout == "regional":
            folder = folder.with_name(f"{folder.name}-{self.border}")
            if not (folder / "truth.json").exists():
                regional.write(folder, self.nodes, self.peers, self.border, self.seed)
        elif not (folder / "truth.json").exists():
            graph = planted.generate(self.nodes, 3.0, self.seed)
            planted.write(graph, folder, self.peers, self.layout, self.seed)
        return folder

    @property
    def shards(self) -> dict[str, Path]:
        return {f"p{n}": self.folder / f"shard-{n}" for n in range(self.peers)}

    def document(self, name: str, *, terms: bool = True) -> dict[str, Any]:
        document = json.loads((self.folder / f"{name}.json").read_text())
        if terms:
            return document
        links = [{"source": link["source"], "target": link["target"]} for link in document["links"]]
        return {"nodes": {node: {} for node in document["nodes"]}, "links": links}

    @cached_property
    def xz_bytes(self) -> int:
        """Each file at xz's default level. Identical shards count once."""
        note = self.folder / "xz-bytes"
        if not note.exists():
            files = {
                file.read_bytes() for shard in self.shards.values() for file in shard.iterdir()
            }
            with ThreadPoolExecutor(2) as pool:
                note.write_text(str(sum(map(len, pool.map(lzma.compress, files)))))
        return int(note.read_text())


def match_here(shard: Shard, queries: Sequence[Query], options: MatchOptions) -> list[MatchResult]:
    async def search() -> list[MatchResult]:
        async with local_endpoint(shard) as endpoint:
            return [await find_matches(endpoint, query, options, Control()) for query in queries]

    return asyncio.run(search())


def search_here(
    shard: Shard, query: Query, options: MatchOptions, repeats: int
) -> tuple[float, MatchResult]:
    """The least `stats.seconds` of several runs, and a result."""
    results = match_here(shard, [query] * repeats, options)
    return min(result.stats.seconds for result in results), results[0]


def timed(run: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least wall-clock time, and a result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def print_markdown(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(headers)} |\n|{'---|' * len(headers)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
