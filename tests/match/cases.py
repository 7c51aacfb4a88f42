"""Small random graphs, splits and queries, and the reference matcher's verdict on a result."""

import csv
import random
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import pytest

from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.document import parse_query
from tools.acceptance import reference

LABELS = ["A", "B", "C", "a|B", "C;A"]
NAMES = ["Acme", "acme ", "Acne", "Zoë", "Zoë", "Bolt"]
NODE_COLUMNS = ["label", "x", "name", "db", "ml", "lat", "lon"]
EDGE_COLUMNS = ["label", "w"]
CLOSE = 1e-7


@dataclass
class Case:
    tables: list[tuple[list[dict], list[dict]]]
    """Each shard's rows and edges."""
    document: dict
    options: MatchOptions

    @property
    def query(self):
        return parse_query(self.document)

    def shards(self):
        return [Shard((build(rows, edges),)) for rows, edges in self.tables]

    def whole(self):
        """One shard of several segments, as a peer has after taking batches."""
        return Shard(tuple(build(rows, edges) for rows, edges in self.tables))

    def write(self, folder):
        folders = [folder / f"shard-{n}" for n in range(len(self.tables))]
        for path, (rows, edges) in zip(folders, self.tables, strict=True):
            path.mkdir(parents=True, exist_ok=True)
            _write(path / "nodes.csv", ["id", *NODE_COLUMNS], rows)
            _write(path / "edges.csv", ["source", "target", *EDGE_COLUMNS], edges)
        return folders


def _write(path, columns, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows)


def build(rows, edges):
    def columns(table, keys):
        names = {name for row in table for name in row} - keys
        return {name: [row.get(name, "") for row in table] for name in names}

    builder = SegmentBuilder()
    builder.add_rows([row["id"] for row in rows], columns(rows, {"id"}))
    ends = [edge["source"] for edge in edges], [edge["target"] for edge in edges]
    builder.add_edges(*ends, columns(edges, {"source", "target"}))
    return builder.build()


def random_case(seed, *, nodes=None, shards=None):
    rng = random.Random(seed)
    ids = [f"v{n}" for n in range((nodes or rng.randint(4, 11)) - 2)] + ["7", "007"]
    gaps = rng.choice([0, 0, 0.3])
    rows = [_row(rng, node, gaps) for node in ids for _ in range(rng.choice([0, 1, 1, 1, 1, 2]))]
    edges = [_edge(rng, ids) for _ in range(int(len(ids) * rng.uniform(0.7, 3)))]
    document = random_query(rng, ids)
    options = MatchOptions(
        k=rng.choice([1, 3, 10, None]),
        distinct=rng.choice(["sets", "sets", "mappings", "mappings", "disjoint"]),
        max_cost=rng.choice([None, None, None, 0, 1, 2.5, 4]),
        count=rng.random() < 0.15,
        searchers=rng.choice([None, 1, 3]),
    )
    return Case(split(rng, rows, edges, shards or rng.randint(1, 4)), document, options)


def _row(rng, node, gaps):
    row = {
        "label": rng.choice(LABELS),
        "x": rng.choice([str(rng.randint(0, 9)), f"{rng.uniform(0, 9):.2f}", "n/a"]),
        "name": rng.choice(NAMES),
        "db": str(rng.randint(0, 3)),
        "ml": str(rng.randint(0, 3)),
        "lat": f"{rng.uniform(40, 50):.1f}",
        "lon": f"{rng.uniform(-5, 5):.1f}",
    }
    return {"id": node} | {name: cell for name, cell in row.items() if rng.random() >= gaps}


def _edge(rng, ids):
    cells = {
        "label": rng.choice(["p", "q", "p|q", ""]),
        "w": rng.choice(["1", "2", "3.5", "8", ""]),
    }
    return {"source": rng.choice(ids), "target": rng.choice(ids), **cells}


def split(rng, rows, edges, count):
    layout = rng.choice(["disjoint", "overlapping", "by-sensor", "replicas"])
    if layout == "by-sensor":
        rows = [{"id": row["id"], name: row[name]} for row in rows for name in row if name != "id"]
    tables = [([], []) for _ in range(count)]
    for side, items in enumerate((rows, edges)):
        for item in items:
            for home in {rng.randrange(count) for _ in range(1 + (layout == "overlapping"))}:
                tables[home][side].append(item)
    return [*tables, tables[0]] if layout == "replicas" else tables


def _node_terms(rng, ids):
    choices = [
        ("label", {"equals": rng.choice(["A", "b", ["A", "C"]])}),
        ("label", {"equals": rng.choice(["A", "B"])}),
        ("x", {"near": rng.randint(0, 9), "scale": rng.choice([2, 5.5])}),
        ("x", {"near": rng.randint(0, 9)}),
        ("x", {"between": rng.choice([[2, 6], [None, 4], [3, None]]), **_maybe(rng, scale=3)}),
        ("x", {"equals": rng.randint(0, 9)}),
        ("name", {"like": rng.choice(["acme", "ZOË", "b"])}),
        ("topics", {"mix": {"db": 0.7, "ml": 0.3}}),
        ("place", {"around": {"lat": 45, "lon": 0}, "scale": 600}),
        ("id", rng.choice([{"equals": rng.choice(ids)}, {"equals": 7}, {"like": "v1"}])),
    ]
    return _dress(rng, dict(rng.sample(choices, rng.choice([0, 1, 1, 2, 2, 3]))))


def _link_terms(rng):
    choices = [("label", {"equals": rng.choice("pq")}), ("w", {"near": 2, "scale": 3})]
    return _dress(rng, dict(rng.sample(choices, rng.choice([0, 0, 1, 1, 2]))))


def _dress(rng, terms):
    for name, term in terms.items():
        if rng.random() < 0.25:
            term["weight"] = rng.choice([0, 0.1, 0.5, 3])
        if name in ("label", "x", "id", "w") and rng.random() < 0.15:
            term["required"] = True
    return terms


def _maybe(rng, chance=0.5, **fields):
    return fields if rng.random() < chance else {}


def random_query(rng, ids):
    names = list("abcd")[: rng.choice([1, 2, 2, 3, 3, 3, 4, 4])]
    alike = rng.random() < 0.2
    node, where = _node_terms(rng, ids), _link_terms(rng)
    pairs = [rng.sample([name, rng.choice(names[:n])], 2) for n, name in enumerate(names) if n]
    extra = [rng.choices(names, k=2) for _ in range(rng.choice([0, 0, 1, 2]))]
    links = []
    for position, (source, target) in enumerate(pairs + extra):
        link = {"source": source, "target": target, "where": where if alike else _link_terms(rng)}
        link |= _maybe(rng, 0.7 if alike else 0.3, directed=False)
        if position >= len(pairs) and rng.random() < 0.3:
            link["absent"] = True
        else:
            link |= _maybe(rng, 0.15, max_hops=rng.choice([2, 3])) | _maybe(rng, 0.1, required=True)
        links.append(link)
    nodes = {name: node if alike else _node_terms(rng, ids) for name in names}
    return {"nodes": nodes, "links": links, "max_missing": rng.choice([0, 0, 0, 1, 2])}


def symmetric_case(seed):
    """A star, ring, clique or the like, on a graph that is dense enough to hold several."""
    rng = random.Random(seed)
    ids = [f"v{n}" for n in range(rng.randint(6, 8))]
    rows = [{"id": node, "label": rng.choice("ABC"), "x": str(rng.randint(0, 9))} for node in ids]
    edges = [_edge(rng, ids) for _ in range(int(len(ids) * rng.uniform(1.5, 4)))]
    count = rng.random() < 0.45
    options = MatchOptions(
        k=rng.choice([1, 3, 10, None]),
        distinct=rng.choice(["sets", "mappings"] * 3 + ["disjoint"] * (not count)),
        max_cost=rng.choice([None, None, None, None, 0, 2.5, 4]),
        count=count,
        searchers=rng.choice([None, 1, 3]),
    )
    return Case(split(rng, rows, edges, rng.randint(2, 3)), _symmetric_query(rng), options)


SYMMETRIC = [
    "a1b1 a1b2 a1b3",
    "a1b1 a1b2 a1b3 a1b4 a1c1",
    "a1b1 a1b2 a1c1 a1c2",
    "a1b1 a1b2 a1c1 c1d1 c1d2",
    "a1b1 a1b2 a1b3 b1c1 b2c1 b3c1",
    "a1b1 a1b2 a1b3 a1b4 b1c1 b2c1 b3c1 b4c1",
    "a1b1 a1b2 b1c1 b2c1 a1c1",
    "a1b1 a1b2 a2b1 a2b2 a1b3 a2b3",
    "a1b1 a1b2 b1c1 b2c2",
    "a1b1 a1b2 b1c1 b2c2 a1c1 a1c2",
    "a1b1 a1b2 b1c1 b2c2 c1d1 c2d1 a1d1",
    "a1b1 a1b2 b1b1 b2b2",
    "a1b1 a1b2 a1c1 c1b1! c1b2!",
    "a1b1 b1c1 c1d1 a1d1!",
    "a1b1 b1c1 c1d1 d1e1",
    "a1b1 b1c1 b1d1 d1e1",
    "a1a2 a2a3 a3a4 a4a1",
    "a1a2 a2a3 a3a4 a4a5 a5a1",
    "a1a2 a2a3 a3a1 a1b1 a2b2 a3b3",
    "a1a2 a1a3 a1a4 a2a3 a2a4 a3a4",
    "a1a2 a1b1 a1b2 a2b3 a2b4",
]
"""Links as pairs of names, absent with a `!`. Names with one letter have the same terms."""


def _symmetric_query(rng):
    typed, paths = rng.random() < 0.35, rng.random() < 0.15
    kinds = rng.sample("ABC", 3) * 2

    @cache
    def node(letter):
        if typed and rng.random() < 0.8:
            return {"label": {"equals": kinds["abcde".index(letter)], "required": True}}
        return rng.choice([{}, {}, {"x": {"near": 4, "scale": 5}}, {"label": {"equals": "A"}}])

    @cache
    def kind(letters, absent):
        link = {"where": _link_terms(rng), "directed": rng.random() < 0.4, "absent": absent}
        hops = {"max_hops": 2} if paths and not absent and rng.random() < 0.6 else {}
        return link | hops, rng.random() < 0.5

    nodes, links = {}, []
    for pair in rng.choice(SYMMETRIC).split():
        link, backwards = kind(pair[0] + pair[2], "!" in pair)
        backwards = backwards if link["directed"] else rng.random() < 0.5
        source, target = (pair[2:4], pair[:2]) if backwards else (pair[:2], pair[2:4])
        nodes |= {name: node(name[0]) for name in (source, target)}
        links.append({"source": source, "target": target, **link})
    nodes = dict(rng.sample(sorted(nodes.items()), len(nodes)))
    missing = int(len(nodes) < 6 and rng.random() < 0.15)
    return {"nodes": nodes, "links": rng.sample(links, len(links)), "max_missing": missing}


def node_set(nodes):
    return set(nodes.values()) - {None}


def check_real(graph, document, matches):
    """Each match costs what the reference says, and they come cheapest first."""
    for match in matches:
        true_cost = reference.cost(graph, document, dict(match.nodes))
        assert match.cost == pytest.approx(true_cost, abs=CLOSE)
    assert [match.cost for match in matches] == sorted(match.cost for match in matches)


def check_best(graph, document, options, result):
    """The result is what the reference lists, but for the choice among equal costs."""
    document = reference.exact(document) if options.exact else document
    limit = float("inf") if options.max_cost is None else options.max_cost + 1e-9
    if options.distinct == "edges":
        priced = [each[:2] for each in reference.distinct_edges(graph, document)]
        _check_choices(priced, result.matches)
    else:
        priced = reference.mappings(graph, document)
        check_real(graph, document, result.matches)
    priced = [pair for pair in priced if pair[0] <= limit]
    if options.distinct == "disjoint":
        _check_disjoint(priced, options, result)
        return
    if options.per:
        priced = reference.per(priced, options.per)
    elif options.distinct == "sets":
        priced = reference.distinct_sets(priced)
    if options.count:
        assert result.count == len(priced)
        return
    costs = [cost for cost, _ in priced[: options.k]]
    assert [match.cost for match in result.matches] == pytest.approx(costs, abs=CLOSE)

    def identify(match):
        if options.per:
            return match.nodes[options.per]
        if options.distinct == "edges":
            return match.nodes, match.links
        return node_set(match.nodes) if options.distinct == "sets" else match.nodes

    assert all(identify(a) != identify(b) for a, b in combinations(result.matches[:40], 2))


def _check_choices(priced, matches):
    """Each match is one of the reference's choices of edges, and none is taken twice."""
    costs = defaultdict(list)
    for cost, nodes in priced:
        costs[tuple(nodes.values())].append(cost)
    for match in matches:
        costs[tuple(match.nodes.values())].remove(pytest.approx(match.cost, abs=CLOSE))


def _check_disjoint(priced, options, result):
    if options.count:
        costs = [round(cost, 7) for cost, _ in priced]
        if len(set(costs)) == len(costs):
            assert result.count == len(_greedy(priced))
        assert bool(result.count) == bool(priced)
        return
    for match in result.matches:
        assert match.cost == pytest.approx(priced[0][0], abs=CLOSE)
        assert dict(match.nodes) in [nodes for _, nodes in priced]
        priced = [pair for pair in priced if not node_set(pair[1]) & node_set(match.nodes)]
    assert len(result.matches) == options.k or not priced


def _greedy(priced):
    taken = []
    for _, nodes in priced:
        if not any(node_set(nodes) & other for other in taken):
            taken.append(node_set(nodes))
    return taken
