import asyncio
import json
import math
import random
from collections import Counter
from dataclasses import replace

import pytest

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.debug.why_not import why_not
from p2pmatch.errors import InputError
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.text import parse_text
from p2pmatch.sim import Network, run_on, simulate
from tests.debug.office import EDGES, ROWS, office
from tests.match.cases import CLOSE, build, node_set, random_case
from tests.query.conditions import chained_case, conditional_case, with_flags
from tests.query.cypher import cypher_case
from tools.acceptance import reference


def guesses(rng, graph, names, priced):
    """Real matches, the same with one node changed, and parts of both."""
    for _ in range(2):
        guess = dict(rng.choice(priced)[1]) if priced else {n: rng.choice(graph.ids) for n in names}
        changed = guess | {rng.choice(names): rng.choice([*graph.ids, None])}
        for whole in (guess, changed):
            if given := [name for name in names if whole[name] is not None]:
                yield whole
                yield {name: whole[name] for name in rng.sample(given, (len(given) + 1) // 2)}


def check_place(answer, priced, options):
    if options.distinct == "mappings":
        cheaper = sum(cost < answer.cost - CLOSE for cost, _ in priced)
        assert answer.verdict not in ("covered", "overlaps")
        if answer.verdict in ("listed", "tied", "outranked"):
            assert (answer.verdict == "outranked") == (cheaper >= (options.k or math.inf))
    if answer.verdict == "covered":
        mine = node_set(answer.match.nodes)
        assert any(
            mine <= node_set(nodes) and nodes != answer.match.nodes and cost <= answer.cost + CLOSE
            for cost, nodes in priced
        )
    limit = math.inf if options.max_cost is None else options.max_cost + CLOSE
    assert (answer.verdict == "too-costly") == (answer.cost > limit)
    assert answer.verdict != "undecided"


def check_case(seed, folder):
    case, seen = random_case(seed, nodes=6), Counter()
    graph, names = reference.Graph(*case.write(folder)), list(case.document["nodes"])
    priced, options = reference.mappings(graph, case.document), replace(case.options, count=False)

    async def ask(endpoint):
        listed = await find_matches(endpoint, case.query, options, Control())
        for guess in guesses(random.Random(seed), graph, names, priced):
            answer = await why_not(endpoint, case.query, guess, options, Control(), listed)
            json.dumps(answer.to_json(), allow_nan=False)
            if len(guess) == len(names):
                true_cost = reference.cost(graph, case.document, guess)
            else:
                costs = (cost for cost, nodes in priced if guess.items() <= nodes.items())
                true_cost = min(costs, default=math.inf)
            assert bool(answer.obstacles) == (true_cost == math.inf), (seed, guess)
            seen.update([answer.verdict, *(obstacle.kind for obstacle in answer.obstacles)])
            if true_cost < math.inf:
                shown = reference.cost(graph, case.document, dict(answer.match.nodes))
                assert answer.cost == pytest.approx(shown, abs=CLOSE), (seed, guess)
                assert answer.verdict == "listed" or shown == pytest.approx(true_cost, abs=CLOSE)
                check_place(answer, priced, options)

    run_on(case.shards(), ask, seed=seed)
    return seen


@pytest.mark.parametrize("seed", range(40))
def test_costs_and_obstacles_agree_with_the_reference(seed, tmp_path):
    assert check_case(seed, tmp_path)


@pytest.mark.parametrize("seed", range(30))
def test_conditions_and_flags_agree_with_the_reference(seed, tmp_path):
    rng = random.Random(seed)
    case = with_flags(conditional_case(seed, nodes=5) if seed % 3 else chained_case(seed), rng)
    options, graph = replace(case.options, count=False), reference.Graph(*case.write(tmp_path))
    document = reference.exact(case.document) if options.exact else case.document
    every = reference.distinct_edges if options.distinct == "edges" else reference.mappings
    priced = [each[:2] for each in every(graph, document)]
    priced = [each for each in priced if not options.per or each[1][options.per]]
    loose = {key: value for key, value in case.document.items() if key != "where"}
    near = reference.mappings(graph, loose)

    async def ask(endpoint):
        listed = await find_matches(endpoint, case.query, options, Control())
        for pool in (priced, near):
            for guess in list(guesses(rng, graph, list(document["nodes"]), pool))[:3]:
                answer = await why_not(endpoint, case.query, guess, options, Control(), listed)
                json.dumps(answer.to_json(), allow_nan=False)
                costs = (cost for cost, nodes in priced if guess.items() <= nodes.items())
                least = min(costs, default=math.inf)
                assert bool(answer.obstacles) == (least == math.inf), guess
                assert answer.verdict != "undecided"
                assert "meanwhile" not in answer.summary
                if answer.verdict != "listed" or len(guess) == len(document["nodes"]):
                    assert answer.cost == pytest.approx(least, abs=CLOSE), guess

    run_on(case.shards(), ask, seed=seed)


@pytest.mark.parametrize("seed", range(15))
def test_cypher_is_ruled_out_exactly_where_sql_has_no_row(seed):
    case, rng = cypher_case(seed), random.Random(seed)
    query = parse_text(case.text)
    names = [node.name for node in query.nodes if not node.name.startswith("_")]
    true = case.run(f"select {', '.join(f'{name}.id' for name in names)} {case.source}")
    ids = sorted({edge["source"] for edge in case.edges})

    async def ask(endpoint):
        for row in [*sorted(true)[:2], *([rng.choice(ids) for _ in names] for _ in range(3))]:
            guess = dict(zip(names, row, strict=True))
            answer = await why_not(endpoint, query, guess, MatchOptions(), Control())
            assert (answer.verdict == "ruled-out") == (row not in true), (case.text, guess)

    run_on([Shard((build(case.rows[n::2], case.edges[n::2]),)) for n in (0, 1)], ask)


PAID = [
    ("a", "b", 1, 100),
    ("a", "b", 5, 200),
    ("b", "c", 3, 190),
    ("b", "d", 0, 9),
    ("c", "c", 7, 1),
]
PAYMENTS = Shard(
    (
        build(
            [],
            [
                dict(zip(("source", "target", "time", "sum"), map(str, x), strict=True))
                for x in PAID
            ],
        ),
    )
)
RELAY = "(x)-[s]->(y)-[t]->(z) WHERE t.time > s.time"
ABC = {"x": "a", "y": "b", "z": "c"}


@pytest.mark.parametrize(
    ("pattern", "expected", "options", "kind", "words"),
    [
        (RELAY, ABC | {"z": "d"}, {}, "condition", "meets t.time > s.time; in the best choice"),
        (RELAY, {"z": "d"}, {}, "condition", "with x=a, y=b, t.time is 0"),
        (f"{RELAY} AND s.sum > 150", ABC, {}, "condition", "150, together with t.time > s.time"),
        (f"{RELAY} AND s.sum > 500", ABC, {}, "condition", "meets s.sum > 500; in"),
        (f"{RELAY} AND t.sum ~ s.sum +- 200", ABC, {"exact": True}, "condition", "t.sum ~ s.sum"),
        ("(x)-->(y), NOT (y)-->()", {"x": "a", "y": "b"}, {}, "absent-link", "b has such an edge"),
        ("(y)-->(z)<--(y)", {"z": "d"}, {"distinct": "edges"}, "shared-edge", "--distinct edges"),
        ("MATCH (z)-->(z)-->(z) RETURN z", {"z": "c"}, {}, "shared-edge", "within one MATCH"),
    ],
)
def test_the_rule_to_blame_is_named(pattern, expected, options, kind, words):
    answer = explain(pattern, expected, PAYMENTS, **options)
    assert [obstacle.kind for obstacle in answer.obstacles] == [kind]
    assert words in answer.summary


def test_a_soft_condition_is_priced_on_the_edges_that_the_hard_ones_allow():
    answer = explain(f"{RELAY} AND t.sum ~ s.sum +- 200", ABC, PAYMENTS, max_cost=0.1)
    assert (answer.verdict, answer.cost) == ("too-costly", 0.45)
    assert "t.sum ~ s.sum +- 200 adds 0.45, as t.sum is 190, s.sum is 100" in answer.summary


def test_per_and_limit_say_what_took_its_place():
    answer = explain("(y)-[{sum: ~190}]->(z)", {"y": "b", "z": "d"}, PAYMENTS, per="y")
    assert (answer.verdict, answer.rank) == ("covered", 1)
    busiest = "MATCH (x)-->(y) RETURN y, count(*) AS n ORDER BY n DESC, y LIMIT 2"
    answers = [explain(busiest, {"y": node}, PAYMENTS) for node in "cd"]
    assert [(each.verdict, each.rank) for each in answers] == [("listed", 2), ("outranked", None)]


def explain(pattern, expected, shard=None, **options):
    async def main():
        async with local_endpoint(shard or office()) as endpoint:
            query = parse_text(pattern)
            return await why_not(endpoint, query, expected, MatchOptions(**options), Control())

    return asyncio.run(main())


WORKS = "(a:Person {age: ~40 +- 10})-[:works]->(b:Firm)"
STRICT = "(a {label: 'Person'!})-[{label: 'works'!}]->(b {label: 'Firm'!})"


@pytest.mark.parametrize(
    ("pattern", "expected", "kind", "words"),
    [
        (STRICT, {"a": "acme"}, "term", "its label must be"),
        (STRICT, {"a": "Ann"}, "unknown-id", "'Ann'"),
        (STRICT, {"a": "ann", "b": "bolt"}, "link", "and it is owns"),
        (STRICT, {"a": "dee"}, "link", "joins dee to another node that could be b"),
        (STRICT, {"a": "ann", "b": None}, "term", "cannot be left unmatched"),
        (WORKS, {"a": "acme", "b": "ann"}, "link", "only an edge the other way"),
        (WORKS, {"a": "ann", "b": "ann"}, "repeated-node", "given to a and b"),
        ("(a)-->(b)-->(c)-->(d)", {"a": "ann"}, "no-completion", "no choice of b, c, d"),
    ],
)
def test_each_obstacle_is_named(pattern, expected, kind, words):
    answer = explain(pattern, expected)
    assert (answer.verdict, answer.obstacles[0].kind) == ("ruled-out", kind)
    assert words in answer.summary


def test_an_allowed_match_is_priced_term_by_term_and_placed():
    answer = explain(WORKS, {"a": "bob", "b": "acme"}, k=1)
    assert (answer.verdict, answer.cost, answer.listed) == ("outranked", 0.5, (0.0,))
    assert [(t.name, t.found, t.cost) for t in answer.match.details["a"].terms if t.cost] == [
        ("age", "45", 0.5)
    ]
    assert explain(WORKS, {"a": "bob"}).rank == 2
    assert explain(WORKS, {"a": "bob"}, max_cost=0.1).verdict == "too-costly"
    assert explain(WORKS, {"a": "bob", "b": "acme"}, distinct="disjoint").verdict == "overlaps"


def test_a_match_in_two_pieces_is_ruled_out():
    answer = explain(WORKS, {"a": "dee", "b": "acme"}, max_missing=1)
    assert [obstacle.kind for obstacle in answer.obstacles] == ["disconnected"]


@pytest.mark.parametrize(
    "expected", [{}, {"z": "ann"}, {"a": None}, {"a": 7}, {"a": "\udcff"}, {"a": "x" * 20_000}]
)
def test_a_senseless_expectation_is_refused(expected):
    with pytest.raises(InputError):
        explain(WORKS, expected)


@pytest.mark.parametrize("timeout", [None, 0.5])
def test_a_missing_peer_is_named(timeout):
    async def main():
        async with Network() as network:
            await network.start([Shard((build(ROWS, []),)), Shard((build([], EDGES),))])
            endpoint = await network.originator()
            network.crash("p1", silently=True)
            expected, control = {"a": "ann", "b": "acme"}, Control(timeout, patience=5)
            return await why_not(endpoint, parse_text(WORKS), expected, MatchOptions(), control)

    answer = simulate(main())
    if timeout:
        assert (answer.verdict, answer.outcome.status) == ("undecided", "stopped")
    else:
        assert [obstacle.kind for obstacle in answer.obstacles] == ["link", "missing-peer"]
        assert "p1 did not answer" in answer.summary
