"""Search time in one process, beside DuckDB joins that are told the tenth cost."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import duckdb
import numpy as np

from p2pmatch.graph.column import Column
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.readers import read_graph
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.writer import write_folder
from p2pmatch.query.document import parse_query
from tools.bench.workload import PATTERNS, TOP_TEN, Workload, match_here, print_markdown, timed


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


def _sql(document: dict[str, Any], bound: float) -> str:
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


def _compare(name: str, folder: Path, documents: list[dict[str, Any]]) -> list[str]:
    graph, database = read_graph([folder]), _database(folder)
    cold, ours, theirs = [], [], []
    for document in documents:
        queries = [parse_query(document)]
        cold.append(timed(lambda q=queries: match_here(_unused(graph), q, TOP_TEN))[0])
        seconds, [result] = timed(lambda q=queries: match_here(graph, q, TOP_TEN), 5)
        costs = [match.cost for match in result.matches]
        sql = _sql(document, costs[-1] + 1e-9)
        rival, rows = timed(lambda sql=sql: database.execute(sql).fetchall(), 3)
        if [round(cost, 6) for (cost,) in rows] != [round(cost, 6) for cost in costs]:
            raise SystemExit(f"DuckDB's costs differ on {name}")
        ours.append(seconds)
        theirs.append(rival)
    pairs = (f"{a:.3f} / {b:.3f} s" for a, b in zip(ours, theirs, strict=True))
    ratios = (geometric_mean(theirs) / geometric_mean(each) for each in (ours, cold))
    return [name, *pairs, *(f"{ratio:.1f}" for ratio in ratios)]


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

    headers = ["Graph", *PATTERNS, "Times faster", "On first use"]
    print_markdown("p2pmatch / DuckDB, 100,000 nodes", headers, rows())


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

    headers = ["Graph", "First pattern", "Second pattern", "Times faster", "On first use"]
    print_markdown("p2pmatch / DuckDB on Kronecker graphs", headers, rows())
