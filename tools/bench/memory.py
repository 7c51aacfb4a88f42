"""Resident memory of real peers under `--max-query-memory`, and a burst of queries."""

import asyncio
from collections import Counter
from pathlib import Path

import uvloop

from p2pmatch.cli.output import format_bytes
from p2pmatch.errors import P2PMatchError
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.text import parse_text
from p2pmatch.scenario.proxy import ProxiedTestbed
from tools.bench.questions import shards_of
from tools.bench.traffic import peak_memory
from tools.bench.workload import print_markdown

_RUNNING = 4
_SETS, _MAPPINGS = MatchOptions(count=True), MatchOptions(count=True, distinct="mappings")
# The data, the limit in MB, how many are asked at once, and the query.
CASES = [
    ("flights", 300, 1, "(a)-[*..3 {stops: ..1!}]->(b)", _MAPPINGS),
    ("flights", 300, 1, "(a)-[*..6]->(b)", _SETS),
    ("flights", 300, 4, "(a)-[*..6]->(b)", _MAPPINGS),
    ("flights", 300, 20, '(a {country: "Norway"})-->(b)-->(c {country: "Peru"})', MatchOptions()),
    ("flights", 30, 1, "(a)-[*..3]->(b)", MatchOptions(k=None)),
    ("amlsim", 60, 1, "(a)-->(b)-->(c)-->(a)", _SETS),
    ("amlsim", 30, 20, "(a)-->(b)-->(c)-->(d)-->(e)", _MAPPINGS),
    ("snb", 60, 1, "(a)-->(b)-->(c)", _MAPPINGS),
    ("snb", 300, 1, "(a)-->(b)-->(c)", _MAPPINGS),
]


async def _measure(work: Path, seed: int, case: tuple) -> list[object]:
    data, limit, count, text, options = case
    shards = {f"p{n}": shard for n, shard in enumerate(shards_of(work, data, None, seed))}
    async with ProxiedTestbed(seed) as bed:
        bed.peer_flags = [f"--max-queries={_RUNNING}", f"--max-query-memory={limit}M"]
        await bed.start(shards)
        async with bed.originator() as endpoint:

            async def ask(text: str, options: MatchOptions) -> str:
                try:
                    control = Control(patience=120)
                    return (await find_matches(endpoint, parse_text(text), options, control)).status
                except P2PMatchError as error:
                    return "refused for memory" if "its limit of" in str(error) else str(error)

            await ask('(a {id: "1"!})', MatchOptions())
            idle = _forget_peaks(bed)
            ends = Counter(await asyncio.gather(*(ask(text, options) for _ in range(count))))
        allowed = idle + int(1.25 * min(count, _RUNNING) * (limit << 20))
        sizes = map(format_bytes, (idle, peak_memory(bed), allowed))
        outcome = ", ".join(f"{times} {end}" for end, times in ends.items())
        return [data, f"`{text}`", f"{limit}M", outcome, *sizes]


def _forget_peaks(bed: ProxiedTestbed) -> int:
    """Loading has its own peak. Returns the largest peer's size now."""
    for peer in bed.peers.values():
        Path(f"/proc/{peer.process.pid}/clear_refs").write_text("5")
    return peak_memory(bed)


def memory(work: Path, seeds: list[int]) -> None:
    headers = ["Data", "Query", "Limit", "Outcome", "Idle", "Peak", "Idle + 1.25 limits a query"]
    rows = (uvloop.run(_measure(work, seeds[0], case)) for case in CASES)
    print_markdown("The largest of four peers' resident memory", headers, rows)
