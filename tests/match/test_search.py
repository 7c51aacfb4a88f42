"""What the reference cannot judge: dates, early stops, hints, limits, and who is asked."""

import asyncio
import gc
import json
import math
import weakref
from collections import Counter
from contextlib import nullcontext
from itertools import pairwise

import networkx as nx
import pytest

from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.readers import from_networkx
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.splitting import split
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.match.algorithm.collector import Collector
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.document import parse_query
from p2pmatch.query.text import parse_text
from p2pmatch.sim import ORIGINATOR, Network, simulate
from tests.match.cases import build
from tests.match.running import TOP_TEN, match_here, match_on_peers

PEOPLE = Shard(
    (
        build(
            [
                {"id": "ann", "label": "Person", "age": "43", "seen": "2024-03-01T12:00:00Z"},
                {"id": "bob", "label": "Person", "age": "58", "seen": "2024-03-01T14:30:00+01:00"},
                {"id": "cy", "label": "Robot", "age": "2", "seen": "yesterday"},
                {"id": "acme", "label": "Company", "seen": "2024-03-03"},
            ],
            [
                {"source": "ann", "target": "bob", "label": "knows"},
                {"source": "bob", "target": "cy", "label": "knows"},
                {"source": "cy", "target": "acme", "label": "works_at"},
            ],
        ),
    )
)


@pytest.fixture
def keys_asked(monkeypatch):
    """How many nodes the shards have been asked about, or have offered as seeds."""
    asked, reply = Counter(), Holder.reply

    def counting(holder, request):
        answered = reply(holder, request)
        asked["keys"] += sum(len(each.keys) for each in (*request.questions, *answered.seeds))
        return answered

    monkeypatch.setattr(Holder, "reply", counting)
    return asked


@pytest.mark.parametrize(
    ("term", "costs"),
    [
        (
            {"near": "2024-03-01T13:00:00Z", "scale": "2h"},
            {"bob": 0.25, "ann": 0.5, "cy": 1, "acme": 1},
        ),
        ({"near": "2024-03-02T18:00"}, {"acme": 0.25, "ann": 1, "bob": 1, "cy": 1}),
        ({"between": ["2024-03-01T13:00", None]}, {"bob": 0, "acme": 0, "ann": 1, "cy": 1}),
        (
            {"between": [None, "2024-03-01"], "scale": "4d"},
            {"ann": 0.125, "bob": 0.140625, "acme": 0.5, "cy": 1},
        ),
    ],
)
def test_dates(term, costs):
    query = parse_query({"nodes": {"a": {"seen": term}}})
    for result in match_here(PEOPLE, query), match_on_peers(split(PEOPLE.merged, 3), query):
        assert {match.nodes["a"]: match.cost for match in result.matches} == costs


def test_a_path_shows_its_bridging_nodes_and_edges():
    query = parse_text('(a {id: "ann"!})-[:knows*..3]->(c:Company!)')
    [match] = match_on_peers(split(PEOPLE.merged, 3), query).matches
    [link] = match.links
    assert (match.cost, link.via) == (3, ("bob", "cy"))
    assert [(e.source, e.target) for e in link.edges] == list(
        pairwise(["ann", "bob", "cy", "acme"])
    )
    assert match.score == pytest.approx(math.exp(-3 / 6))


def test_an_unmatched_node_is_null():
    query = parse_text("(a:Company!)-[:owns]->(b:Person)")
    [match] = match_here(PEOPLE, query, MatchOptions(max_missing=1)).matches
    assert json.loads(json.dumps(match.to_json()))["nodes"] == {"a": "acme", "b": None}
    assert match.differences() == ["b unmatched (+2)", "a->b missing (+2)"]


@pytest.mark.parametrize(
    ("text", "options", "hint"),
    [
        ("(a:Person! {age: 99!})", TOP_TEN, "no node meets the required term age: 99! of (a)"),
        ("(a:Robot! {age: 43!})", TOP_TEN, "no node meets all that (a) requires"),
        ("(a)-[:hates!]->(b)", TOP_TEN, "no edge meets the required term"),
        ("(a:Company!)-->(b)", TOP_TEN, "no edge serves (a)-->(b) between suitable nodes"),
        ("(a {age: ~100 +- 100})", MatchOptions(max_cost=0.1), "(a) alone costs at least 0.42"),
    ],
)
def test_no_match_comes_with_a_hint(text, options, hint):
    for run in (match_here, lambda graph, *rest: match_on_peers(split(graph.merged, 2), *rest)):
        result = run(PEOPLE, parse_text(text), options)
        assert (result.status, result.matches) == ("proven", ())
        assert hint in result.hint


def test_only_a_name_that_no_peer_has_draws_a_warning():
    query = parse_text("(a:Persn {agee: 3})-[:knows]->(b:Company {age: 2})")
    assert match_on_peers(split(PEOPLE.merged, 4), query).warnings == (
        "no node has the label 'Persn'; did you mean 'Person'?",
        "no node has the attribute 'agee'; did you mean 'age'?",
    )


def test_empty_shards():
    query = parse_text("(a)-->(b)")
    assert match_here(Shard(), query).hint == "the graph is empty"
    assert len(match_on_peers([Shard(), PEOPLE, Shard()], query).matches) == 3


@pytest.fixture(scope="module")
def ring():
    """Each of 20,000 alike nodes points at the next six, making millions of paths of four."""
    size = 20_000
    rows = [{"id": str(n), "label": "N", "x": "1"} for n in range(size)]
    edges = [
        {"source": str(n), "target": str((n + d) % size)} for n in range(size) for d in range(1, 7)
    ]
    return Shard((build(rows, edges),))


@pytest.mark.parametrize(
    ("text", "cost"),
    [
        ("(a)-->(b)-->(c)-->(d)", 0),
        ("(a:N)-->(b:N)-->(c:N)-->(d:N)", 0),
        ("(a {x: ~1.3 +- 1})-->(b {x: ~1.1 +- 1})-->(c:M)-->(d)", 1.4),
    ],
)
@pytest.mark.parametrize("distinct", ["sets", "mappings", "disjoint"])
def test_a_top_ten_among_millions_of_ties_stops_early(ring, keys_asked, text, cost, distinct):
    result = match_here(ring, parse_text(text), MatchOptions(distinct=distinct))
    assert (result.status, [match.cost for match in result.matches]) == ("proven", [cost] * 10)
    assert keys_asked["keys"] < 10_000


def test_counting_mappings_stores_none(ring, monkeypatch):
    monkeypatch.delattr("p2pmatch.jobs.match.algorithm.ranking.Ranking.add")
    options = MatchOptions(count=True, distinct="mappings")
    assert match_here(ring, parse_text("(a)-->(b)-->(c)-->(d)"), options).count == 20_000 * 6**3


def test_a_symmetric_star_is_not_tried_in_every_order():
    query = parse_text(", ".join(f"(hub)--(leaf{n})" for n in range(30)))
    star = from_networkx(nx.star_graph(32))
    assert match_here(star, query, MatchOptions(count=True)).count == math.comb(32, 30)
    mappings = MatchOptions(count=True, distinct="mappings")
    assert match_on_peers(split(star.merged, 2), query, mappings).count == math.perm(32, 30)


def test_too_many_ways_to_miss_links_are_refused():
    query = parse_text("-->".join(f"(n{n})" for n in range(60)))
    with pytest.raises(InputError, match="lower it, or mark more links as required"):
        match_here(PEOPLE, query, MatchOptions(max_missing=9))


def ask_twice(shards, query, between=lambda network: None):
    """The second result, and its bytes for each pair of devices."""

    async def main():
        async with Network(seed=3) as network:
            await network.start(shards)
            endpoint = await network.originator()
            await find_matches(endpoint, query, TOP_TEN, Control())
            between(network)
            network.bytes.clear()
            return await find_matches(endpoint, query, TOP_TEN, Control()), Counter(network.bytes)

    return simulate(main())


def test_the_peers_talk_to_each_other_and_the_meter_counts_it():
    planted = plant(PlantOptions(nodes=30_000, patterns=1, pattern_size=6, shards=6))
    result, sent = ask_twice(planted.shards, parse_query(*planted.queries.values()))
    through_originator = sum(count for pair, count in sent.items() if ORIGINATOR in pair)
    assert through_originator < sent.total() / 2
    assert result.stats.bytes == pytest.approx(sent.total(), rel=0.05)


def test_disjoint_matches_among_ties_need_few_rounds(monkeypatch):
    """Each of 40 stars has 125,970 tied matches that overlap, and room for two that do not."""
    rounds, next_round = [], Collector.next_round
    monkeypatch.setattr(Collector, "next_round", lambda self: rounds.append(1) or next_round(self))
    stars = from_networkx(nx.disjoint_union_all([nx.complete_bipartite_graph(2, 20)] * 40))
    query = parse_text(", ".join(f"(hub)--(leaf{n})" for n in range(8)))
    assert match_here(stars, query, MatchOptions(count=True, distinct="disjoint")).count == 80
    assert len(rounds) < 5


@pytest.mark.parametrize("refused", [False, True])
def test_an_ended_search_is_freed_without_waiting_for_the_cycle_collector(
    ring, refused, monkeypatch
):
    searches, step = weakref.WeakSet(), Search.step

    def note(search, busy):
        searches.add(search.graph)
        seen.add(id(search))
        return step(search, busy)

    monkeypatch.setattr(Search, "step", note)

    async def main():
        async with Network() as network:
            await network.start(split(ring.merged, 3))
            query, endpoint = parse_text("(a)-->(b)-->(c)"), await network.originator()
            for peer in network.peers.values() if refused else ():
                peer.host.limits = JobLimits(memory=1000)
            with pytest.raises(P2PMatchError, match="its limit") if refused else nullcontext():
                await find_matches(endpoint, query, TOP_TEN, Control())
            await asyncio.sleep(1)
            return len(searches)

    seen = set()
    gc.disable()
    try:
        assert simulate(main()) == 0
    finally:
        gc.enable()
    assert seen
