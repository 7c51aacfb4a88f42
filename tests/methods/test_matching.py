"""The methods as options of `match`, in one process, on simulated peers and on real ones."""

import asyncio
import json
import random
import re
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from functools import cache

import pytest

from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.writer import write_folder
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.algorithm.division import assign
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.propagation.propagator import ShardPropagator
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.methods.shortlist import Shortlister
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.document import parse_query
from p2pmatch.query.text import parse_text
from p2pmatch.sim import ORIGINATOR, Conditions, Network, simulate
from tests.fleet import Fleet, run_cli
from tests.match.cases import build, check_best, check_real, random_case
from tests.match.running import match_here, match_on_peers
from tools.acceptance import reference

ROUGH = Conditions(latency=0.05, jitter=0.05, loss=0.05, duplicate=0.1, reorder=0.2)
DECODERS = ["murty", "marginal", "conditional", "reevaluation"]


@cache
def planted(size=6, nodes=2000):
    made = plant(PlantOptions(nodes=nodes, pattern_size=size, copies=5, shards=3, noise=3))
    return made, parse_query(made.queries["pattern-1"])


def finds_the_copies(made, result):
    copies = {frozenset(copy.values()) for copy in made.truth["pattern-1"]}
    return {frozenset(match.nodes.values()) for match in result.matches} == copies


def small_case(seed, folder, **methods):
    case = random_case(seed)
    for link in case.document["links"]:
        link.pop("max_hops", None)
    if methods.get("decoder") in DECODERS:
        case.document["max_missing"] = 0
    options = replace(case.options, k=case.options.k or 5, count=False, searchers=None, **methods)
    return case, options, reference.Graph(*case.write(folder))


@pytest.fixture
def beliefs_alone(monkeypatch):
    async def unchanged(_, shortlist, count):
        return shortlist

    monkeypatch.setattr(Shortlister, "widen", unchanged)


@pytest.mark.parametrize("seed", range(40))
def test_where_every_node_is_shortlisted_the_join_lists_the_best(seed, tmp_path):
    case, options, graph = small_case(seed, tmp_path, active=1, push=seed % 4 == 1)
    if seed % 2 or seed % 8 == 2:
        result = match_on_peers(case.shards(), case.query, options, seed=seed, conditions=ROUGH)
    else:
        result = match_here(case.whole(), case.query, options)
    assert (result.status, result.floor) == ("stopped", 0)
    check_best(graph, case.document, options, result)


@pytest.mark.parametrize("seed", range(48))
def test_a_decoder_lists_real_matches_at_their_costs(seed, tmp_path):
    case, options, graph = small_case(seed, tmp_path, decoder=DECODERS[seed % 4], max_cost=None)
    result = match_here(case.whole(), case.query, options)
    check_real(graph, case.document, result.matches)
    exists = any(True for _ in reference.mappings(graph, case.document))
    assert bool(result.matches) == exists


@pytest.mark.parametrize("seed", range(100, 140))
def test_matches_stay_real_with_few_places_and_colliding_keys(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(codec, "key_bits_for", lambda _: 1)
    decoder = ["join", "conditional"][seed % 2]
    case, options, graph = small_case(seed, tmp_path, active=0.2, decoder=decoder, max_cost=None)
    check_real(graph, case.document, match_here(case.whole(), case.query, options).matches)


@pytest.mark.usefixtures("beliefs_alone")
@pytest.mark.parametrize(
    "methods",
    [
        {"active": 0.02},
        {"push": True},
        {"push": True, "active": 0.02, "top_values": 0.1, "quantise": 0.2},
        {"active": 0.02, "decoder": "conditional"},
        {"active": 0.02, "decoder": "reevaluation"},
    ],
    ids=str,
)
def test_planted_copies_are_found_on_a_rough_network(methods):
    made, query = planted()
    result = match_on_peers(made.shards, query, MatchOptions(5, **methods), conditions=ROUGH)
    assert finds_the_copies(made, result)


@pytest.mark.usefixtures("beliefs_alone")
def test_a_pattern_of_thirty_nodes():
    made, query = planted(30, 10_000)
    result = match_here(made.whole, query, MatchOptions(5, "disjoint", active=0.01))
    for copy in made.truth["pattern-1"]:
        assert max(len(copy.items() & found.nodes.items()) for found in result.matches) >= 28


def test_among_ties_the_shortlist_is_widened_until_it_holds_matches():
    made, _ = planted(30, 10_000)
    query = parse_text("(a:N1)-->(b:N2)-->(c:N3)-->(d:N4)-->(e:N5)")
    assert len(match_here(made.whole, query, MatchOptions(active=0.001)).matches) == 10


def test_the_seed_decides_the_draws():
    ring = [{"source": f"v{n}", "target": f"v{(n + 1) % 80}"} for n in range(80)]

    def drawn(seed):
        options = MatchOptions(3, decoder="conditional", seed=seed)
        return match_here(Shard((build([], ring),)), parse_text("(a)-->(b)"), options).matches

    assert drawn(1) == drawn(1) != drawn(2)


def play(peers, options, trouble=None, limits=None, **control):
    """A match on named peers; `trouble(network)` runs beside it."""

    async def main():
        async with Network(conditions=Conditions(latency=0.1)) as network:
            for name, shard in peers.items():
                network.add(name, shard, limits=(limits or {}).get(name))
            await network.settle()
            endpoint = await network.originator()
            network.bytes.clear()
            search = find_matches(endpoint, planted()[1], options, Control(**control))
            result, *_ = await asyncio.gather(search, *([trouble(network)] if trouble else []))
            return result, network.bytes

    return simulate(main())


def three_peers():
    return dict(zip("abc", planted()[0].shards, strict=True))


def test_pushed_messages_go_from_peer_to_peer_and_are_counted():
    result, traffic = play(three_peers(), MatchOptions(5, push=True))
    between = sum(sent for pair, sent in traffic.items() if ORIGINATOR not in pair)
    assert between > 0.8 * sum(traffic.values())
    assert result.stats.bytes == pytest.approx(sum(traffic.values()), rel=0.1)


def test_a_slow_link_holds_up_no_step_of_the_others(monkeypatch):
    lags, read = [], ShardPropagator.read

    def spy(propagator, sender, message):
        lags.append(propagator.beliefs.steps - message.step)
        read(propagator, sender, message)

    async def trouble(network):
        network.shape("a", "c", latency=3)

    monkeypatch.setattr(ShardPropagator, "read", spy)
    result, _ = play(three_peers(), MatchOptions(5, push=True, active=0.05), trouble)
    assert max(lags) >= 2
    assert finds_the_copies(planted()[0], result)


@pytest.mark.parametrize("moment", [0.3, 1.5, 3.1])
@pytest.mark.parametrize("fault", ["crash", "restart", "replica"])
def test_a_peer_fails_while_beliefs_are_passed(fault, moment):
    peers = three_peers()
    if fault == "replica":
        peers["d"] = peers["c"]

    async def trouble(network):
        await asyncio.sleep(moment)
        (network.restart if fault == "restart" else network.crash)("c")

    options = MatchOptions(5, active=0.02)
    result, _ = play(peers, options, trouble, patience=10)
    if fault != "crash":
        assert finds_the_copies(planted()[0], result)
        assert not result.peers.missing
        return
    assert result.peers.missing == ("c",)
    left = Shard((*peers["a"].segments, *peers["b"].segments))
    best = match_here(left, planted()[1], MatchOptions(5)).matches
    assert all(
        ours.cost >= true.cost - 1e-9 for ours, true in zip(result.matches, best, strict=False)
    )


def test_a_deadline_ends_the_propagation():
    result, _ = play(three_peers(), MatchOptions(push=True), timeout=1.5)
    assert (result.status, result.matches) == ("stopped", ())


def test_a_peer_refuses_beliefs_beyond_its_memory():
    with pytest.raises(P2PMatchError, match="lower --active"):
        play(three_peers(), MatchOptions(push=True), limits={"b": JobLimits(memory=100_000)})


def test_nodes_are_assigned_by_capacity():
    """The tasks weigh 4, 2, 2 and 2."""
    star = Pattern(parse_text("(hub)-->(a), (hub)-->(b), (hub)-->(c)"))
    assert assign(star, {"x": 1, "y": 1}) == ["x", "y", "y", "x"]
    assert assign(star, {"x": 1, "y": 4}) == ["y", "y", "x", "y"]
    assert assign(star, {"x": 1, "y": 100}) == ["y"] * 4


@pytest.mark.parametrize("seed", range(25))
def test_a_divided_query_is_still_proven(seed, tmp_path):
    case = random_case(seed)
    graph = reference.Graph(*case.write(tmp_path))
    shards, options = case.shards(), replace(case.options, divide=True)
    shards += random.Random(seed).choices(shards, k=3)
    result = match_on_peers(shards, case.query, options, seed=seed, conditions=ROUGH)
    assert result.status == "proven"
    check_best(graph, case.document, options, result)


def test_each_replica_answers_for_its_own_nodes_alone(monkeypatch):
    made, query = planted()
    peers = {name: Shard(made.whole.segments) for name in "abc"}
    capacities, asked, reply = {"a": 1, "b": 1, "c": 3}, {}, Holder.reply

    def spy(holder, request):
        nodes = asked.setdefault(holder, set())
        nodes.update(holder.pattern.near(question.topic) for question in request.questions)
        return reply(holder, request)

    monkeypatch.setattr(Holder, "reply", spy)
    limits = {name: JobLimits(capacity=capacity) for name, capacity in capacities.items()}
    result, _ = play(peers, MatchOptions(5, divide=True), limits=limits)
    assert result.status == "proven"
    assert finds_the_copies(made, result)
    owners = assign(Pattern(query), capacities)
    expected = [[n for n, owner in enumerate(owners) if owner == name] for name in "abc"]
    assert sorted(map(sorted, asked.values())) == sorted(expected)
    assert Counter(owners).most_common(1)[0][0] == "c"


@pytest.mark.parametrize("victim", "abc")
def test_the_other_replicas_take_over_a_dead_ones_nodes(victim):
    async def trouble(network):
        await asyncio.sleep(0.9)
        network.crash(victim)

    made, _ = planted()
    result, _ = play(dict.fromkeys("abc", made.whole), MatchOptions(5, divide=True), trouble)
    assert result.status == "proven"
    assert finds_the_copies(made, result)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("(a)", {"active": 0}, "--active needs a share"),
        ("(a)", {"active": float("nan")}, "--active needs a share"),
        ("(a)", {"push": True, "top_values": 2}, "--top-values needs a share"),
        ("(a)", {"push": True, "quantise": -1}, "--quantise needs a number"),
        ("(a)", {"quantise": 0}, "add --push"),
        ("(a)", {"decoder": "best"}, "one of join, murty"),
        ("(a)", {"decoder": "marginal", "seed": -1}, "--seed"),
        ("(a)", {"push": True, "count": True}, "--count needs the proven search"),
        ("(a)", {"active": 0.1, "k": None}, "--all needs"),
        ("(a)", {"active": 0.1, "k": 1001}, "-k above 1000 needs"),
        ("(a)", {"decoder": "join", "divide": True}, "--divide needs"),
        ("(a)", {"push": True, "searchers": 2}, "--searchers needs"),
        ("(a)-[*..2]->(b)", {"push": True}, "max_hops"),
        ("(a)-->(b)", {"decoder": "murty", "max_missing": 1}, "use --decoder join"),
    ],
)
def test_what_cannot_be_served_is_refused(text, options, cause):
    with pytest.raises(InputError, match=cause):
        match_here(Shard(), parse_text(text), MatchOptions(**options))


def test_empty_shards():
    for options in (MatchOptions(push=True, quantise=1), MatchOptions(decoder="murty")):
        assert match_on_peers([Shard()], parse_text("(a)-->(b)"), options).matches == ()


def test_the_flags_on_real_peers(tmp_path):
    made, _ = planted()
    folders = [tmp_path / f"shard-{n}" for n in range(3)]
    for shard, folder in zip(made.shards, folders, strict=True):
        folder.mkdir()
        write_folder(shard.merged, folder)
    query = tmp_path / "query.json"
    query.write_text(json.dumps(made.queries["pattern-1"]))
    assert (
        "--capacity needs" in run_cli("peer", "--listen", "127.0.0.1:0", "--capacity", "0").stderr
    )
    with Fleet(tmp_path) as fleet:
        fleet.start([*folders, folders[0]], "--capacity", "2")
        divided = fleet.json("match", query, "-k", "5", "--divide")
        flags = (
            "--push --active 0.05 --top-values 0.2 --quantise 0.1 --decoder conditional --seed 3"
        )
        pushed = fleet.json("match", query, "-k", "5", *flags.split(), exit_code=3)
    assert (divided["status"], pushed["status"]) == ("proven", "stopped")
    assert len(divided["matches"]) == 5
    assert pushed["matches"] == divided["matches"]


def test_the_proven_search_loads_none_of_this(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\nx,y\n")
    command = ["-X", "importtime", "-m", "p2pmatch", "match", "(a)-->(b)", "--data", tmp_path]
    run = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True)
    assert "p2pmatch.jobs.match.algorithm.search" in run.stderr
    assert not re.search(r"matching\.methods|match\.(propagation|decoders|division)", run.stderr)
