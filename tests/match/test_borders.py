"""Searching at home, with border knowledge that is whole, stale or partly lost."""

import asyncio
import math
import random
from dataclasses import replace

import pytest

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.borders.originator import learn_borders
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match import find, originator, planning
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.sim import Conditions, Network, simulate
from tests.match.cases import build, check_best, random_case, symmetric_case
from tools.acceptance import reference

UNRULY = Conditions(latency=0.05, jitter=0.6, loss=0.05, duplicate=0.2, reorder=0.3)
STALENESS = ["none", "batches", "extended", "other data", "restart", "late join", "drifted replica"]


def regional(case, rng):
    """The same graph on a few sites, each with the rows and outgoing edges of most of its nodes."""
    sites, homes = [([], []) for _ in range(rng.randint(2, 4))], {}
    for table, key in enumerate(["id", "source"]):
        for item in (item for tables in case.tables for item in tables[table]):
            home = homes.setdefault(item[key], rng.choice(sites))
            for site in rng.sample(sites, rng.randint(1, 2)) if rng.random() < 0.15 else [home]:
                site[table].append(item)
    return replace(case, tables=sites)


async def with_stale_borders(network, case, staleness, rng):
    """End with the case's shards, after learning the borders of other ones."""

    def divide(items):
        early = [rng.random() < 0.75 or staleness in ("none", "restart") for _ in items]
        return [
            [item for item, e in zip(items, early, strict=True) if e is when]
            for when in (True, False)
        ]

    halves = [
        [build(*half) for half in zip(divide(rows), divide(edges), strict=True)]
        for rows, edges in case.tables
    ]
    first = [Shard((early,)) for early, _ in halves]
    final = [Shard(tuple(both)) for both in halves]
    if staleness == "other data":
        first = first[1:] + first[:1]
    elif staleness == "drifted replica":
        first[1], final[1] = first[0], Shard((*first[0].segments, *halves[1]))
    elif staleness == "late join":
        first.pop()
    await network.start(first)
    await learn_borders(network.peers["p0"].node, always=True)
    for number, shard in enumerate(final):
        name = f"p{number}"
        if name in network.peers:
            network.peers[name].shard = shard
        else:
            network.add(name, shard)
    if staleness == "restart":
        network.restart("p1")
    await network.settle()
    if staleness == "extended" or rng.random() < 0.2:
        await asyncio.sleep(60)  # The first job may have lost its close, and must expire.
        await learn_borders(network.peers["p0"].node, always=True)


@pytest.fixture
def plans(monkeypatch):
    """Makes small graphs take the ways of large ones, and collects the plans that are made."""
    made = []
    monkeypatch.setattr(planning, "_MOST_SHARED", math.inf)
    monkeypatch.setattr(planning, "_MOST_UNKNOWN", 1)
    monkeypatch.setattr(planning, "_FEW_SEEDS", 0)
    monkeypatch.setattr("p2pmatch.jobs.borders.originator._SENT_A_NEW_HASH", 0.1)
    monkeypatch.setattr("p2pmatch.jobs.borders.originator._HASHES_A_SLICE", 8)
    monkeypatch.setattr(
        originator, "plan_search", lambda *a: made.append(planning.plan_search(*a)) or made[-1]
    )
    return made


def check(case, seed, staleness, folder, conditions=None):
    async def main():
        async with Network(seed, conditions) as network:
            await with_stale_borders(network, case, staleness, random.Random(seed))
            endpoint = await network.originator()
            return await find_matches(endpoint, case.query, case.options, Control())

    result = simulate(main())
    assert result.status == "proven"
    check_best(reference.Graph(*case.write(folder)), case.document, case.options, result)


@pytest.mark.parametrize("seed", range(1000, 1210))
def test_every_feature(seed, tmp_path, plans, monkeypatch):
    rng = random.Random(seed)
    case = random_case(seed, nodes=rng.randint(6, 14))
    if rng.random() < 0.8:
        case = regional(case, rng)
    if len(case.tables) < 2:
        case = regional(case, rng)
    if rng.random() < 0.3:
        monkeypatch.setattr(find, "should_delegate", lambda *_: True)
    if rng.random() < 0.3:
        monkeypatch.setattr("p2pmatch.jobs.match.worker._MOST_UNCOVERED", 2)
    if rng.random() < 0.3:
        monkeypatch.setattr("p2pmatch.jobs.match.algorithm.search.first_rank", lambda plan: 1)
        monkeypatch.setattr("p2pmatch.jobs.match.algorithm.search._FEW_ACROSS", 0)
        monkeypatch.setattr("p2pmatch.jobs.match.algorithm.search._FIRST_FAN_OUT", 1)
        monkeypatch.setattr("p2pmatch.jobs.match.codec.key_bits_for", lambda nodes: 2)
        monkeypatch.setattr("p2pmatch.jobs.borders.algorithm.comparing._MOST_SHARERS", 2)
    if rng.random() < 0.2:
        monkeypatch.setattr("p2pmatch.jobs.match.mirroring._NEVER_UNDER", rng.choice([0, 50]))
    staleness = STALENESS[seed % len(STALENESS)]
    check(case, seed, staleness, tmp_path, UNRULY if rng.random() < 0.3 else None)


@pytest.mark.parametrize("seed", range(2000, 2070))
def test_a_count_at_home_has_each_match_once(seed, tmp_path, plans):
    rng = random.Random(seed)
    case = random_case(seed, nodes=12)
    while not case.query.links or case.query.links[0].max_hops > 1:
        case = random_case(rng.random(), nodes=12)
    options = replace(
        case.options, count=True, distinct=rng.choice(["sets", "mappings"]), searchers=None
    )
    case = replace(
        regional(case, rng), document=case.document | {"max_missing": 0}, options=options
    )
    staleness = STALENESS[seed % len(STALENESS)]
    check(case, seed, staleness, tmp_path)
    if staleness in ("none", "batches", "extended") and len(plans[0].sizes) > 1:
        assert plans[0].at_home


@pytest.mark.parametrize("seed", range(3020, 3050))
def test_interchangeable_parts_at_home(seed, tmp_path, plans, monkeypatch):
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.join.counting._FEW", 0)
    case = regional(symmetric_case(seed), random.Random(seed))
    check(replace(case, options=replace(case.options, searchers=None)), seed, "none", tmp_path)
