"""Search time in one process, beside DuckDB joins that are told the tenth cost."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from statistics import geometric_mean
from threading import Timer
from typing import Any

import duckdb
import numpy as np

from p2pmatch.graph.column import Column
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.readers import read_graph
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.writer import write_folder
from p2pmatch.query.document import parse_query
from tools.bench.workload import PATTERNS, TOP_TEN, Workload, print_markdown, search_here, timed

_SECONDS_A_QUERY = 20.0
_RATIOS = ("Plain ÷ ours", "Tuned ÷ ours", "Our first run ÷ later")


def _database(folder: Path) -> duckdb.DuckDBPyConnection:
    """In memory, with integer ids, so that the joins compare no text."""
    database = duckdb.connect()
    database.execute(
        "create table nodes as select row_number() over ()::int as n, * from read_csv(?)",
        [str(folder / "nodes.csv")],
    )
    database.execute(
        "create table edges as select s.n as source, t.n as target, e.* exclude (source, target) "
        "from read_csv(?) e join nodes s on s.id = e.source join nodes t on t.id = e.target",
        [str(folder / "edges.csv")],
    )
    return database


def _cost(table: str, terms: dict[str, Any]) -> str:
    return " + ".join(
        f"least(1, abs({table}.{name} - {term['near']}) / {term['scale']})"
        if isinstance(term, dict)
        else f"({table}.{name} <> '{term}')::int"
        for name, term in terms.items()
    )


def _tuned_sql(document: dict[str, Any], bound: float) -> str:
    """One join a link, cycles closed as soon as they can be, pruned by the bound after each."""
    nodes, links = document["nodes"], list(document["links"])
    placed = [links[0]["source"]]
    sql = f"select n as {placed[0]}, {_cost('nodes', nodes[placed[0]])} as cost from nodes"
    while links:
        link = max(links, key=lambda each: (each["source"] in placed) + (each["target"] in placed))
        links.remove(link)
        known = [f"e.{end} = p.{link[end]}" for end in ("source", "target") if link[end] in placed]
        joins, cost = f"join edges e on {' and '.join(known)}", _cost("e", link["where"])
        columns = [f"p.{name}" for name in placed]
        for end in (end for end in ("source", "target") if link[end] not in placed):
            joins += f" join nodes v on v.n = e.{end} and v.n not in ({', '.join(columns)})"
            cost += f" + {_cost('v', nodes[link[end]])}"
            columns.append(f"v.n as {link[end]}")
            placed.append(link[end])
        sql = f"select {', '.join(columns)}, p.cost + {cost} as cost from ({sql}) p {joins}"
        sql += f" where p.cost <= {bound}"
    sets = f"list_sort([{', '.join(placed)}])"
    return (
        f"select min(cost) from ({sql}) where cost <= {bound} group by {sets} order by 1 limit 10"
    )


def _plain_sql(document: dict[str, Any], bound: float) -> str:
    """One join in DuckDB's own order, with the bound on each link and its two nodes."""
    tables, conditions = [], []
    for name, terms in document["nodes"].items():
        tables.append(f"(select n, {_cost('nodes', terms)} as cost from nodes) {name}")
    for number, link in enumerate(document["links"]):
        edge, source, target = f"e{number}", link["source"], link["target"]
        cost = _cost("edges", link["where"])
        tables.append(f"(select source, target, {cost} as cost from edges) {edge}")
        conditions += [f"{edge}.source = {source}.n", f"{edge}.target = {target}.n"]
        conditions.append(f"{edge}.cost + {source}.cost + {target}.cost <= {bound}")
    parts = [table.rpartition(" ")[2] for table in tables]
    conditions += [f"{part}.cost <= {bound}" for part in parts]
    conditions += [f"{a}.n <> {b}.n" for a, b in combinations(document["nodes"], 2)]
    total = " + ".join(f"{part}.cost" for part in parts)
    sets = f"list_sort([{', '.join(f'{name}.n' for name in document['nodes'])}])"
    return (
        f"select min({total}) from {', '.join(tables)} where {' and '.join(conditions)} "
        f"and {total} <= {bound} group by {sets} order by 1 limit 10"
    )


def _rival(database: duckdb.DuckDBPyConnection, sql: str, costs: list[float]) -> float:
    """The least of several runs' seconds, or the time limit if one reaches it."""
    times: list[float] = []
    while len(times) < 7 and sum(times) < _SECONDS_A_QUERY / 4:
        alarm = Timer(_SECONDS_A_QUERY, database.interrupt)
        alarm.start()
        try:
            seconds, rows = timed(lambda: database.execute(sql).fetchall())
        except duckdb.InterruptException:
            return _SECONDS_A_QUERY
        finally:
            alarm.cancel()
        if [round(cost, 6) for (cost,) in rows] != [round(cost, 6) for cost in costs]:
            raise SystemExit("DuckDB's costs differ from ours")
        times.append(seconds)
    return min(times)


def _compare(name: str, folder: Path, documents: list[dict[str, Any]]) -> list[str]:
    graph, database = read_graph([folder]), _database(folder)
    times = []
    for document in documents:
        query = parse_query(document)
        cold = min(search_here(_unused(graph), query, TOP_TEN, 1)[0] for _ in range(3))
        seconds, result = search_here(graph, query, TOP_TEN, 7)
        costs = [match.cost for match in result.matches]
        rivals = (write(document, costs[-1] + 1e-9) for write in (_plain_sql, _tuned_sql))
        times.append([seconds, *(_rival(database, sql, costs) for sql in rivals), cold])
    ours, plain, tuned, cold = map(geometric_mean, zip(*times, strict=True))
    cells = (" / ".join(f"{1000 * each:.0f}" for each in row[:3]) for row in times)
    return [name, *cells, f"{plain / ours:.1f}", f"{tuned / ours:.1f}", f"{cold / ours:.1f}"]


def _unused(graph: Shard) -> Shard:
    """The same arrays without the parsed numbers and indexes that earlier searches left on them."""

    def fresh(columns: Mapping[str, Column]) -> dict[str, Column]:
        return {name: Column(c.codes, replace(c.values)) for name, c in columns.items()}

    segment = graph.merged
    tables = {
        "node_columns": fresh(segment.node_columns),
        "edge_columns": fresh(segment.edge_columns),
    }
    return Shard((replace(segment, **tables),))


def duckdb_joins(work: Path, seeds: list[int]) -> None:
    def rows() -> Iterator[list[str]]:
        for load in (Workload(work, seed=seed) for seed in seeds):
            documents = list(map(load.document, PATTERNS))
            yield _compare(f"seed {load.seed}", load.folder / "whole", documents)

    headers = ["Graph", *PATTERNS, *_RATIOS]
    print_markdown("p2pmatch / plain SQL / tuned SQL, in milliseconds", headers, rows())


def hubs(work: Path, seeds: list[int]) -> None:
    def rows() -> Iterator[list[str]]:
        for model in ("stochastic-kronecker", "kronecker"):
            planted = plant(
                PlantOptions(nodes=100_000, patterns=2, pattern_size=6, model=model, seed=seeds[0])
            )
            folder, segment = work / f"{model}-{seeds[0]}", planted.whole.merged
            if not folder.exists():
                write_folder(segment, folder)
            hub = max(
                int(np.diff(starts).max()) for starts in (segment.in_starts, segment.out_starts)
            )
            name = f"{model}, {segment.edge_count:,} edges, a hub of {hub:,}"
            yield _compare(name, folder, list(planted.queries.values()))

    headers = ["Graph", "First pattern", "Second pattern", *_RATIOS]
    print_markdown("The same on Kronecker graphs", headers, rows())
