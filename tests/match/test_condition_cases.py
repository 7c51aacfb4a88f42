"""What random cases do not show: what travels, what is refused, and a node with many values."""

import asyncio
import random
from collections import Counter

import pytest

import p2pmatch
from p2pmatch.errors import InputError
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.learn.model import LearnOptions
from p2pmatch.jobs.match import details_codec
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.jobs.match.tabulator import Tabulator
from p2pmatch.query.text import parse_text
from p2pmatch.sim import Conditions, Network, simulate
from tests.match.cases import build
from tests.match.running import match_here, match_on_peers

COUNT = MatchOptions(count=True, distinct="mappings")


def edge(source, target, **cells):
    return {"source": source, "target": target} | {k: str(v) for k, v in cells.items()}


def dealt(rows, edges, count=3):
    return [Shard((build(rows[n::count], edges[n::count]),)) for n in range(count)]


@pytest.fixture
def sent(monkeypatch):
    """Every value that an answer carries."""
    cells, pack = [], details_codec.pack_values
    monkeypatch.setattr(details_codec, "pack_values", lambda v: cells.extend(pack(v)[0]) or pack(v))
    return cells


def test_only_compared_values_travel_and_only_within_their_window(sent):
    edges = [edge("a", "b", time=50, note="secret")]
    edges += [edge("b", f"c{n}", time=n, note="secret") for n in range(100)]
    rows = [{"id": f"c{n}", "city": f"city {n % 2}"} for n in range(100)]
    query = parse_text(
        '(x {id: "a"!})-[s]->(y)-[t]->(z) WHERE t.time > s.time AND t.time <= s.time + 6 '
        'AND t.note = "secret" AND z.city ENDS WITH "1"'
    )
    assert match_on_peers(dealt(rows, edges), query, COUNT).count == 3
    assert sent
    assert set(sent) <= {str(time) for time in range(50, 57)}


def test_a_match_chooses_among_many_rows():
    rows = [{"id": "a", "x": str(n), "y": str(n)} for n in range(40)] + [{"id": "b", "x": "31.5"}]
    shards = dealt(rows, [edge("a", "b")])
    query = parse_text("(p {y: ~3 +- 10})-->(q) WHERE p.x ~ q.x +- 2 AND p.x > q.x AND p.y > 38")
    [match] = match_on_peers(shards, query).matches
    assert match.cost == 0.25
    assert [dict(each.found) for each in match.conditions[1:]] == [
        {"p.x": "32", "q.x": "31.5"},
        {"p.y": "39"},
    ]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("(p {x: 7})-->(q) RETURN p.x, count(*)", [("7", 1)]),
        ("(p)-->(q) WHERE p.x > 8 RETURN p.x", [("9",)]),
        ("(p)-->(q) WHERE p.x < q.x RETURN p.x, q.x", [("0", "0.5")]),
        ("(p)-->(q) WHERE p.x > q.x RETURN count(*)", [(1,)]),
    ],
)
def test_several_values_make_one_row_with_a_value_that_fits(text, rows):
    nodes = [{"id": "a", "x": str(n)} for n in range(10)] + [{"id": "b", "x": "0.5"}]
    result = match_on_peers(dealt(nodes, [edge("a", "b")]), parse_text(f"MATCH {text}"))
    assert list(result.rows) == rows


@pytest.mark.parametrize(("ending", "rows"), [("", "5637"), ("LIMIT 2", "56"), ("LIMIT 0", "")])
def test_soft_terms_rank_cypher_rows(ending, rows):
    shards = dealt([], [edge("a", "b", w=w) for w in "3567"])
    query = parse_text(f"MATCH (p)-[t {{w: ~4.9 +- 9}}]->(q) RETURN t.w {ending}")
    assert "".join(w for (w,) in match_on_peers(shards, query).rows) == rows


def test_rows_are_counted_or_refused_without_being_listed():
    shard = Shard(
        (build([], [edge(a, b, w=w) for a, b in ("ab", "bc", "cd") for w in range(300)]),)
    )
    text = "MATCH (p)-->()-->()-->(q) RETURN p"
    assert match_here(shard, parse_text(text), MatchOptions(count=True)).count == 300**3
    limited = parse_text(f"{text} ORDER BY q LIMIT 4")
    assert match_here(shard, limited, MatchOptions(count=True)).count == 4
    with pytest.raises(InputError, match="27,000,000 rows"):
        match_here(shard, parse_text(text))


def test_the_busiest_groups_are_named():
    shards = dealt([], [edge(f"v{n}", f"w{m}") for n in range(9) for m in range(n)])
    query = parse_text(
        "MATCH (p)-->(q) RETURN p, count(DISTINCT q.id) AS n ORDER BY n DESC LIMIT 2"
    )
    assert match_on_peers(shards, query).rows == (("v8", 8), ("v7", 7))


@pytest.mark.parametrize("seed", range(12))
def test_rows_rest_only_on_the_peers_that_answered(seed):
    rng = random.Random(seed)
    edges = [edge(*rng.sample("abcdefg", 2), w=n) for n in range(60)]
    query = parse_text("MATCH (p)-[s]->(q)-[t]->(r) WHERE t.w > s.w RETURN q, count(*)")

    async def main():
        async with Network(seed, Conditions(latency=0.05)) as network:
            await network.start(dealt([], edges))
            endpoint = await network.originator()
            asyncio.get_running_loop().call_later(0.3 + 0.07 * seed, network.crash, f"p{seed % 3}")
            return await find_matches(endpoint, query, MatchOptions(), Control())

    result = simulate(main())
    kept = [each for n, each in enumerate(edges) if f"p{n % 3}" in result.peers.answered]
    pairs = ((s, t) for s in kept for t in kept if int(t["w"]) > int(s["w"]))
    assert dict(result.rows) == Counter(s["target"] for s, t in pairs if s["target"] == t["source"])


def test_advice_knows_the_conditions():
    shard = Shard((build([], [edge("a", "b", time=2), edge("b", "c", time=1)]),))
    result = match_here(shard, parse_text("(x)-[s]->(y)-[t]->(z) WHERE t.tme > s.time"))
    assert result.warnings == ("no edge has the attribute 'tme'; did you mean 'time'?",)
    assert result.hint.endswith("meeting the conditions")


def test_replicas_divide_a_query_with_conditions():
    rows = [{"id": name, "x": x} for name, x in zip("abcd", "1321", strict=True)]
    shard = Shard((build(rows, [edge(*pair, w=w) for pair in ("ab", "bc", "bd") for w in "12"]),))
    query = parse_text("(p)-[s]->(q)-[t]->(r), NOT (r)-->() WHERE t.w > s.w AND p.x = r.x")
    [match] = match_on_peers([shard] * 3, query, MatchOptions(divide=True)).matches
    assert match.nodes == {"p": "a", "q": "b", "r": "d"}


def test_the_python_calls_take_the_flags():
    shard = Shard((build([], [edge("a", "b", w=1, note="x" * 300), edge("c", "b", w=2)]),))
    [match] = p2pmatch.find_matches("(p)-[{w: ~1}]->(q)", shard, per="q", show="Note").matches
    assert match.links[0].edges[0].attributes["note"] == "x" * 300
    assert p2pmatch.find_matches("(p)-[{w: ~1}]->(q)", shard, exact=True, count=True).count == 1
    assert p2pmatch.find_matches("MATCH (p)-->(q) RETURN DISTINCT q", shard).rows == (("b",),)


@pytest.mark.parametrize(
    ("text", "options", "reason"),
    [
        ("(abc)-->(b)", {"per": "abd"}, "no node 'abd'"),
        ("(a)-->(b)", {"per": "a", "distinct": "disjoint"}, "give one"),
        ("(a)-->(b)", {"distinct": "edges", "push": True}, "needs the proven search"),
        ("(a)-->(b) WHERE a.x < b.x", {"push": True}, "cannot serve WHERE"),
        ("(a), NOT (a)-->()", {"active": 0.5}, "cannot serve WHERE"),
        ("MATCH (a)-->(b) RETURN a", {"max_missing": 1}, "every link of a MATCH is required"),
        ("MATCH (a)-->(b) RETURN a", {"k": 3}, "write LIMIT"),
    ],
)
def test_what_cannot_be_honoured_is_refused(text, options, reason):
    with pytest.raises(InputError, match=reason):
        match_here(Shard(), parse_text(text), MatchOptions(**options))


def test_learn_does_not_drop_conditions():
    query = parse_text("(a)-->(b) WHERE a.x < b.x")
    with pytest.raises(InputError, match="leave out WHERE"):
        LearnOptions(query=query)


def test_a_window_says_nothing_of_a_step_that_is_compared_as_text():
    times = {"ab": 1, "bc": 100, "cd": "10a", "de": 2}
    shard = Shard((build([], [edge(*ends, time=time) for ends, time in times.items()]),))
    query = parse_text(
        '({id: "a"!})-[p]->()-[q]->()-[r]->()-[s]->() '
        "WHERE p.time < q.time AND q.time < r.time AND r.time < s.time AND s.time - p.time < 5"
    )
    assert match_here(shard, query, COUNT).count == 1


def test_a_shard_lost_while_the_searcher_makes_rows_is_left_out(monkeypatch):
    edges = [edge(f"a{n}", "b", amount=10**n) for n in range(3)]
    query, fetch = parse_text("MATCH ()-[t]->(b) RETURN b, sum(t.amount)"), Tabulator._fetch
    stopped = []

    async def main():
        async with Network(0) as network:
            await network.start(dealt([], edges))

            async def after_a_loss(self, *asked):
                if not stopped:
                    stopped.append(int(self._client.endpoint.name == "p0"))
                    network.crash(f"p{stopped[0]}")
                return await fetch(self, *asked)

            monkeypatch.setattr(Tabulator, "_fetch", after_a_loss)
            return await find_matches(await network.originator(), query, MatchOptions(), Control())

    result = simulate(main())
    assert (result.status, result.rows) == ("peers-missing", (("b", 111 - 10 ** stopped[0]),))
