"""Analysts' questions on the public data: time beside DuckDB, and bytes beside shipping the data.

`python -m tools.bench.questions [NAME ...]` measures the questions whose names contain a NAME.
Every answer is checked against the one in tools/acceptance/questions.jsonl. The model-written
questions of more_questions.jsonl are measured only when named; the NAME `more` stands for them all.
"""

import argparse
import json
import lzma
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import median
from typing import Any

import duckdb

from p2pmatch.cli.output import format_bytes
from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.graph.readers import read_graph
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.splitting import split
from p2pmatch.graph.store.segment_file import load_segment, save_segment
from p2pmatch.graph.writer import write_shards
from p2pmatch.jobs.borders.originator import learn_borders
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions, MatchResult
from p2pmatch.query.loading import load_query
from p2pmatch.query.model import Query
from p2pmatch.sim import Network, simulate
from tools.bench.public import PUBLIC_DATA
from tools.bench.workload import match_here, print_markdown

PEERS = 4
NATURAL_SPLITS = {"snb": "country", "flights": "country", "amlsim": "time"}
_LINES = Path(__file__).resolve().parents[1] / "acceptance" / "questions.jsonl"
_SECONDS_OF_REPEATS = 2.0


@dataclass(frozen=True)
class Question:
    name: str
    data: str
    needs: str | None
    pattern: str
    flags: list[str]
    kind: str
    sql: str
    answer: Any

    def parsed(self) -> tuple[Query, MatchOptions]:
        parser = argparse.ArgumentParser(argument_default=argparse.SUPPRESS)
        parser.add_argument("-k", type=int)
        for flag in ("--distinct", "--per"):
            parser.add_argument(flag)
        for flag in ("--count", "--exact"):
            parser.add_argument(flag, action="store_true")
        given = vars(parser.parse_args(self.flags))
        if unknown := given.keys() - MatchOptions.__dataclass_fields__.keys():
            raise InputError(f"there is no --{min(unknown)}")
        return load_query(self.pattern), MatchOptions(**given)

    def obstacle(self) -> str | None:
        """Why it cannot be asked here."""
        if not (PUBLIC_DATA / self.data).is_dir():
            return f"it needs ../shared/data/{self.data}"
        try:
            self.parsed()
        except InputError as error:
            if not self.needs:
                raise
            return f"it needs {self.needs} ({str(error).splitlines()[0]})"
        return None

    def is_answered_by(self, result: MatchResult) -> bool:
        if result.status != "proven":
            return False
        if self.kind == "count":
            return result.count == self.answer
        if self.kind == "rows":
            return [list(map(str, row)) for row in result.to_json()["rows"]] == self.answer
        costs = [match.cost for match in result.matches]
        return len(costs) == len(self.answer) and all(
            abs(cost - wanted) < 2e-6 for cost, wanted in zip(costs, self.answer, strict=True)
        )

    def check(self, result: MatchResult) -> MatchResult:
        if not self.is_answered_by(result):
            raise SystemExit(f"{self.name} ended as {result.status} without the right answer")
        return result


def _read(path: Path) -> list[Question]:
    return [Question(**json.loads(line)) for line in path.read_text().splitlines()]


QUESTIONS, MORE_QUESTIONS = _read(_LINES), _read(Path(__file__).with_name("more_questions.jsonl"))


def _askable(names: Sequence[str]) -> list[Question]:
    chosen = [q for q in QUESTIONS if not names or any(name in q.name for name in names)]
    chosen += [q for q in MORE_QUESTIONS if "more" in names or q.name in names]
    for question in chosen:
        if obstacle := question.obstacle():
            print(f"Left out {question.name}: {obstacle}.", flush=True)
    return [question for question in chosen if not question.obstacle()]


def _stored(path: Path, make: Callable[[], Shard]) -> Shard:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        save_segment(make().merged, path)
    return Shard((load_segment(path),))


@cache
def whole_graph(work: Path, data: str) -> Shard:
    return _stored(work / "questions" / f"{data}.seg", lambda: read_graph([PUBLIC_DATA / data]))


def shards_of(work: Path, data: str, by: str | None, seed: int) -> list[Shard]:
    folder = work / "questions" / f"{data}-{by or seed}"
    made = cache(lambda: split(whole_graph(work, data).merged, PEERS, by, seed))
    return [_stored(folder / f"{n}.seg", lambda n=n: made()[n]) for n in range(PEERS)]


@cache
def split_graph(work: Path, data: str, by: str | None, seed: int) -> tuple[list[Shard], int]:
    """The shards, and the size of their CSV files at xz's default level."""
    folder, shards = work / "questions" / f"{data}-{by or seed}", shards_of(work, data, by, seed)
    if not (note := folder / "xz-bytes").exists():
        with tempfile.TemporaryDirectory() as scratch:
            write_shards(shards, Path(scratch))
            files = Path(scratch).glob("*/*.csv")
            note.write_text(str(sum(len(lzma.compress(file.read_bytes())) for file in files)))
    return shards, int(note.read_text())


@cache
def _database(work: Path, data: str) -> duckdb.DuckDBPyConnection:
    """The tables that the questions' SQL reads, in memory."""
    stored = work / "questions" / f"{data}.duckdb"
    if not stored.exists():
        stored.parent.mkdir(parents=True, exist_ok=True)
        nodes, edges = (next((PUBLIC_DATA / data).glob(f"{n}.csv*")) for n in ("nodes", "edges"))
        with duckdb.connect(stored) as tables:
            tables.execute(
                f"create table n as from read_csv('{nodes}', sample_size=-1);"
                "create table e as select *, row_number() over () eid from "
                f"(select distinct * from read_csv('{edges}', sample_size=-1));"
                "create table u as from e union all "
                "select * replace (target as source, source as target) from e"
            )
    database = duckdb.connect(config={"threads": 1})
    database.execute(
        f"set TimeZone = 'UTC'; attach '{stored}' as stored (read_only);"
        "copy from database stored to memory; detach stored"
    )
    return database


def _least_seconds(run: Callable[[], object]) -> float:
    """Processor time, which a busy machine disturbs least, of the best of up to three runs."""
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < _SECONDS_OF_REPEATS:
        began = time.process_time()
        run()
        seconds.append(time.process_time() - began)
    return min(seconds)


def _answer_here(question: Question, graph: Shard) -> None:
    query, options = question.parsed()
    question.check(match_here(graph, [query], options)[0])


def _answer_in_sql(question: Question, database: duckdb.DuckDBPyConnection) -> None:
    database.execute(question.sql).fetchall()


def times(work: Path, _: list[int], names: Sequence[str] = ()) -> None:
    questions, ratios = _askable(names), []

    def rows() -> Iterator[list[str]]:
        for question in questions:
            rival = _least_seconds(
                partial(_answer_in_sql, question, _database(work, question.data))
            )
            ours = _least_seconds(partial(_answer_here, question, whole_graph(work, question.data)))
            ratios.append(rival / ours)
            within = "yes" if ours <= 3 * rival + 0.3 else "no"
            yield [question.name, f"{ours:.3f}", f"{rival:.3f}", f"{ratios[-1]:.2f}", within]

    headers = ["Question", "p2pmatch", "DuckDB", "DuckDB ÷ ours", "Within 3 times + 0.3 s"]
    print_markdown("Questions in one process, in seconds of processor time", headers, rows())
    _summarise("DuckDB ÷ ours", ratios)


def ask_peers(question: Question, shards: Sequence[Shard], seed: int = 0) -> MatchResult:
    """On simulated peers that have had the chance to learn their borders."""

    async def main() -> MatchResult:
        async with Network(seed) as network:
            await network.start(shards)
            await learn_borders(network.peers["p0"].node)
            return await find_matches(await network.originator(), *question.parsed(), Control())

    return simulate(main())


def _traffic(work: Path, seed: int, questions: list[Question], *, natural: bool) -> None:
    ratios = []

    def rows() -> Iterator[list[str]]:
        for question in questions:
            by = NATURAL_SPLITS[question.data] if natural else None
            shards, shipped = split_graph(work, question.data, by, seed)
            try:
                sent = question.check(ask_peers(question, shards, seed)).stats.bytes
            except P2PMatchError as error:
                yield [question.name, f"refused: {error}", format_bytes(shipped), "", "no"]
                continue
            ratios.append(shipped / sent)
            within = "yes" if sent <= shipped + 20_000 else "no"
            yield [question.name, *map(format_bytes, (sent, shipped)), f"{ratios[-1]:.1f}", within]

    title = f"Questions on {PEERS} simulated peers, split {'naturally' if natural else 'at random'}"
    print_markdown(title, ["Question", "Bytes", "xz", "xz ÷ bytes", "Within xz + 20 kB"], rows())
    _summarise("xz ÷ bytes", ratios)


def random_split(work: Path, seeds: list[int], names: Sequence[str] = ()) -> None:
    _traffic(work, seeds[0], _askable(names), natural=False)


def natural_splits(work: Path, seeds: list[int], names: Sequence[str] = ()) -> None:
    _traffic(work, seeds[0], [q for q in _askable(names) if q.data in NATURAL_SPLITS], natural=True)


def _summarise(name: str, ratios: list[float]) -> None:
    if ratios:
        print(f"\n{name}: median {median(ratios):.2f}, {min(ratios):.2f} to {max(ratios):.2f}.")


def main() -> None:
    measures = {"time": times, "random": random_split, "natural": natural_splits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--measure", nargs="+", choices=measures, default=list(measures))
    parser.add_argument("--seed", type=int, default=1, help="for the random split")
    parser.add_argument("--work", type=Path, help="keep the loaded graphs here for later runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="p2pmatch-bench-") as scratch:
        for name in arguments.measure:
            measures[name](arguments.work or Path(scratch), [arguments.seed], arguments.names)


if __name__ == "__main__":
    main()
