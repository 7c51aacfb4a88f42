"""Peers die, restart and lose sight of each other in the middle of a job."""

import asyncio
from functools import cache

import pytest

from p2pmatch.jobs.core.job import Control
from p2pmatch.sim import ORIGINATOR, Conditions, Network, simulate
from tests.centrality.graphs import by_igraph, deal, random_edges, ranking, shards_of, values_of

EDGES = random_edges(0, 50, 200)
HANDS = deal(EDGES, 3)
SHARDS = shards_of(HANDS)
# Shares of an undisturbed run: opening, joining, the layout, the trial, and the last round.
MOMENTS = [0.04, 0.12, 0.19, 0.4, 0.6, 0.85]


def disturbed(shards, upset, seconds, timeout=None, **options):
    async def main():
        async with Network(1, Conditions(latency=0.05, jitter=0.01)) as network:
            await network.start(shards)
            endpoint = await network.originator()
            asyncio.get_running_loop().call_later(seconds, upset, network)
            result = await ranking(endpoint, Control(timeout, patience=5), **options)
            await asyncio.sleep(1)
            busy = [name for name in network.running if network.peers[name].host.workers]
            return result, busy

    return simulate(main())


@cache
def duration():
    return disturbed(SHARDS, lambda _: None, 0)[0].outcome.stats.seconds


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_lost_peer_is_named_and_the_rest_are_ranked(moment):
    result, busy = disturbed(SHARDS, lambda net: net.crash("p1"), moment * duration())
    assert (result.outcome.status, result.outcome.peers.missing) == ("peers-missing", ("p1",))
    assert values_of(result) == by_igraph(HANDS[0] + HANDS[2])
    assert not busy


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_replica_stands_in(moment):
    shards = [*SHARDS, SHARDS[1]]
    result, _ = disturbed(shards, lambda net: net.crash("p1", silently=True), moment * duration())
    assert result.outcome.status == "proven"
    assert values_of(result) == by_igraph(EDGES)


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_peer_that_restarts_takes_part_again(moment):
    result, busy = disturbed(SHARDS, lambda net: net.restart("p1"), moment * duration())
    assert result.outcome.status == "proven"
    assert values_of(result) == by_igraph(EDGES)
    assert not busy


@pytest.mark.parametrize("moment", MOMENTS[2::2])
@pytest.mark.parametrize("lonely", range(3))
def test_a_peer_that_only_the_originator_reaches_is_the_one_left_out(lonely, moment):
    others = [number for number in range(3) if number != lonely]

    def isolate(network):
        network.partition([f"p{lonely}"], [f"p{number}" for number in others])

    result, _ = disturbed(SHARDS, isolate, moment * duration())
    assert result.outcome.peers.missing == (f"p{lonely}",)
    assert values_of(result) == by_igraph(HANDS[others[0]] + HANDS[others[1]])


def test_a_source_on_a_missing_peer_is_reported_and_the_others_are_used():
    shards = shards_of([HANDS[0], [("far", "n1")], HANDS[2]])
    result, _ = disturbed(shards, lambda net: net.crash("p1"), 0, sources=("far", "n3"))
    assert result.sources_unknown == ("far",)
    assert values_of(result) == by_igraph(HANDS[0] + HANDS[2], sources=["n3"])


def test_with_every_peer_lost_nothing_is_claimed():
    def crash_all(network):
        for name in network.running:
            network.crash(name)

    result, _ = disturbed(SHARDS, crash_all, 0.85 * duration())
    assert (result.outcome.status, result.nodes, result.exact) == ("peers-missing", (), False)


@pytest.mark.parametrize(("moment", "used"), [(0.2, 0), (0.85, 32)])
def test_a_timeout_gives_the_sample_so_far_and_frees_the_peers(moment, used):
    result, busy = disturbed(SHARDS, lambda _: None, 0, timeout=moment * duration())
    assert (result.outcome.status, result.sources_used, busy) == ("stopped", used, [])
    truth = by_igraph(EDGES).expected
    assert len(result.nodes) == (len(truth) if used else 0)
    assert all(node.low - 1e-9 <= truth[node.id] <= node.high for node in result.nodes)


def test_peers_forget_the_job_of_a_vanished_originator():
    async def main():
        async with Network(1, Conditions(latency=0.05)) as network:
            await network.start(SHARDS)
            job = asyncio.create_task(ranking(await network.originator()))
            await asyncio.sleep(duration() / 2)
            network.cut(ORIGINATOR)
            working = [len(peer.host.workers) for peer in network.peers.values()]
            await job
            await asyncio.sleep(120)
            return working, [len(peer.host.workers) for peer in network.peers.values()]

    assert simulate(main()) == ([1, 1, 1], [0, 0, 0])
