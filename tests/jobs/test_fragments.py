import asyncio
import csv
from functools import partial
from random import Random

import igraph
import msgpack
import pytest

from p2pmatch.errors import InputError, NetworkError
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.hosting import start_host
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.jobs.pattern.algorithm import neighbours
from p2pmatch.jobs.pattern.messages import EXCERPT, IDS, NEIGHBOURS, PATTERN
from p2pmatch.jobs.pattern.originator import cut_fragment
from p2pmatch.network.endpoint import Member, RefusedError, SoloEndpoint, UnreachableError
from p2pmatch.network.messages import Operation
from p2pmatch.query.document import query_to_json
from p2pmatch.query.text import parse_text
from p2pmatch.sim import Conditions, run_on
from tools.acceptance import reference

COLUMNS = ("label", "age", "town")


class Star(SoloEndpoint):
    """An originator with a peer for each shard. Peer "0" falls silent after `lasts` requests."""

    def __init__(self, shards, lasts=10**9):
        super().__init__()
        self.lasts = lasts
        self.peers = {str(i): SoloEndpoint() for i in range(len(shards))}
        for peer, shard in zip(self.peers.values(), shards, strict=True):
            start_host(peer, lambda shard=shard: shard)

    def members(self):
        return [Member(name, "", "alive") for name in self.peers]

    async def request(self, peer, kind, body, **options):
        self.lasts -= peer == "0"
        if peer == "0" and self.lasts < 0:
            raise UnreachableError(peer)
        sent = msgpack.unpackb(msgpack.packb(body))
        reply = await self.peers[peer].request(peer, kind, sent, **options)
        return msgpack.unpackb(msgpack.packb(reply))


def segment(rows=(), edges=()):
    builder = SegmentBuilder()
    for node, *cells in rows:
        builder.add_rows([node], {name: [c] for name, c in zip(COLUMNS, cells, strict=True)})
    for a, b, label in edges:
        builder.add_edges([a], [b], {"label": [label]})
    return builder.build()


def plain(*pairs):
    return Shard((segment(edges=[(a, b, "") for a, b in pairs]),))


def cut(shards, *arguments, lasts=10**9, **options):
    async def main():
        return await cut_fragment(Star(shards, lasts), *arguments, **options)

    return asyncio.run(main())


def random_graph(random):
    pick, ids = random.choice, [f"n{i}" for i in range(25)]
    values = (["", "A", "B", "A|B"], ["", "0", "7", "007", "-2.5"], ["", "Oslo", "Bergen"])
    rows = [(pick(ids), *map(pick, values)) for _ in range(60)]
    return rows, [(pick(ids), pick(ids), pick(["", "x", "y"])) for _ in range(50)]


def scatter(random, rows, edges):
    """Four peers of two segments each, with some of everything held twice."""
    parts = [([], []) for _ in range(8)]
    for kind, items in enumerate((rows, edges)):
        for item in items:
            for part in random.sample(parts, random.randint(1, 2)):
                part[kind].append(item)
    return [Shard((segment(*parts[i]), segment(*parts[i + 4]))) for i in range(4)]


@pytest.mark.parametrize("sample", [2, 1000])
def test_any_split_gives_the_same_fragment(sample, monkeypatch):
    monkeypatch.setattr(neighbours, "_SAMPLE", sample)
    for seed in range(25):
        random = Random(seed)
        rows, edges = random_graph(random)
        ask = list(edges[0][: random.randint(1, 2)]), random.randint(0, 3)
        options = {"max_nodes": random.randint(2, 20), "attributes": random.choice([None, ["Age"]])}
        whole = cut([Shard((segment(rows, edges),))], *ask, **options)
        assert len(whole.nodes) <= options["max_nodes"]
        assert cut(scatter(random, rows, edges), *ask, **options) == whole


def test_a_bad_network_gives_the_same_fragment():
    random = Random(1)
    rows, edges = random_graph(random)
    ask = partial(cut_fragment, ids=[edges[0][0]], hops=2, attributes=None)
    conditions = Conditions(latency=0.2, jitter=0.1, loss=0.05, duplicate=0.1, reorder=0.2)
    whole = run_on([Shard((segment(rows, edges),))], ask)
    assert run_on(scatter(random, rows, edges), ask, conditions=conditions) == whole


def test_a_fragment_is_the_neighbourhood_and_matches_its_origin_for_free(tmp_path):
    for seed in range(25):
        random = Random(seed)
        rows, edges = random_graph(random)
        start, hops = edges[0][0], random.randint(1, 2)
        query = cut(scatter(random, rows, edges), [start], hops, max_nodes=100, attributes=None)
        graph = igraph.Graph.TupleList(edge[:2] for edge in edges)
        near = set(graph.vs[graph.neighborhood(start, order=hops)]["name"])
        assert {node.name for node in query.nodes} == near
        among = {edge for edge in edges if near >= set(edge[:2])}
        assert sum(1 if link.directed else 2 for link in query.links) == len(among)
        tables = {
            "nodes": [("id", *COLUMNS), *rows],
            "edges": [("source", "target", "label"), *edges],
        }
        for name, table in tables.items():
            with (tmp_path / f"{name}.csv").open("w", newline="") as file:
                csv.writer(file).writerows(table)
        itself = {name: name for name in near}
        assert reference.cost(reference.Graph(tmp_path), query_to_json(query), itself) == 0


def test_a_tight_bound_keeps_the_node_that_joins_the_given_ones():
    leaves = [(hub, f"{hub}{i}") for hub in "ab" for i in range(50)]
    warnings = []
    query = cut([plain(*leaves, "ax"), plain("xb")], "ab", max_nodes=3, on_warning=warnings.append)
    assert query == parse_text("(a), (b), (a)-->(x), (x)-->(b)")
    assert "kept 3 nodes" in warnings[0]


@pytest.mark.parametrize("lasts", range(4))
def test_a_peer_that_falls_silent_is_named_and_left_out(lasts):
    outcomes = []
    query = cut([plain("ac"), plain("ab")], ["a"], lasts=lasts, on_outcome=outcomes.append)
    assert query == parse_text("(a)-->(b)")
    assert (outcomes[0].status, outcomes[0].peers.missing) == ("peers-missing", ("0",))


def test_an_id_is_not_called_unknown_while_a_peer_is_missing():
    with pytest.raises(NetworkError, match="missing: 0"):
        cut([plain("ac"), plain("ab")], ["c"], lasts=0)
    with pytest.raises(NetworkError, match="no peer answered"):
        cut([plain("ac")], ["c"], lasts=0)


@pytest.mark.parametrize(
    ("ids", "options", "message"),
    [
        ("z", {}, 'no node has the id "z"'),
        ("", {}, "at least one id"),
        ("ac", {}, "raise --hops"),
        ("a", {"hops": -1}, "hops: must be from 0 to 16"),
        ("ab", {"max_nodes": 1}, "max-nodes: must be from 2 to 100"),
    ],
)
def test_bad_requests(ids, options, message):
    with pytest.raises(InputError, match=message):
        cut([plain("ab", "cd")], ids, **options)


def test_too_many_parallel_edges_are_refused_unless_their_attribute_is_left_out():
    shard = Shard((segment(edges=[("a", "b", str(i)) for i in range(1200)]),))
    with pytest.raises(InputError, match="fewer nodes or attributes"):
        cut([shard], ["a"])
    assert cut([shard], ["a"], attributes=[]) == parse_text("(a)-->(b)")


@pytest.mark.parametrize(
    "ask",
    [(Operation[int, int]("other", 9), 1), (NEIGHBOURS, b"odd"), (IDS, bytes(808)), (EXCERPT, [1])],
)
def test_a_peer_refuses_a_malformed_request(ask):
    async def send():
        async with Job(Star([plain("ab")]), PATTERN, None, Control()) as job:
            await job.run(lambda: job.ask_all(*ask))

    with pytest.raises(RefusedError):
        asyncio.run(send())
