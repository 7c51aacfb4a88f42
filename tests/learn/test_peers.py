"""Any split teaches what the whole graph does, and peers may fail on the way."""

from functools import cache

import numpy as np
import pytest

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.learn.originator import learn
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.sim import Network, simulate
from tests.learn.planting import LOOPS, PATH, UNAIDED, Garden, learn_here, learn_on_peers


@cache
def garden():
    made = Garden(1200, 1, density=3)
    for shape in (LOOPS, PATH):
        made.plant(made.design(shape), 40)
    return made


@cache
def alone():
    return learn_here(garden().whole()).patterns


def assert_as_alone(patterns):
    assert [each.instances for each in patterns] == [each.instances for each in alone()]
    for planted in garden().planted:
        errors = [planted.error_of(planted.among(each).query, 3) for each in (patterns, alone())]
        assert errors[0] == pytest.approx(errors[1], abs=0.15)


def interfered(shards, interfere, control=None):
    """Learn, and interfere once, as soon as a pattern has begun to grow."""

    async def main():
        async with Network(0, None) as network:
            await network.start(shards)
            stop, done = control or Control(), []

            def watch(progress):
                if not done and any(len(each.query.nodes) > 2 for each in progress.patterns):
                    done.append(interfere(network))

            result = await learn(await network.originator(), UNAIDED, stop, watch)
            assert done
            return result

    return simulate(main())


@pytest.mark.parametrize("layout", ["scattered", "overlapping", "by-sensor"])
def test_a_split_teaches_the_same(layout):
    result = learn_on_peers([*garden().shards(3, layout), Shard()])
    assert result.outcome.status == "complete"
    assert_as_alone(result.patterns)
    for planted in garden().planted:
        anomalies = planted.among(result.patterns).anomalies
        assert [set(each.nodes.values()) in planted.copies for each in anomalies] == [True] * 3


def test_replicas_count_once():
    assert learn_on_peers([garden().whole()] * 3).patterns == alone()


def test_traffic_follows_the_patterns_and_not_the_graph():
    sent = []
    for nodes in (2000, 8000):
        made = Garden(nodes, 2)
        design = Garden(1, 2).design(PATH)
        made.plant(design, 120)
        result = learn_on_peers(made.shards(2))
        assert made.planted[0].among(result.patterns)
        sent.append(result.outcome.stats.bytes)
    assert sent[1] < 2 * sent[0]


def test_a_lost_peer_is_named_and_the_rest_is_learned():
    shards = garden().shards(3, "overlapping")
    result = interfered(shards, lambda network: network.crash("p2"))
    assert (result.outcome.status, result.outcome.peers.missing) == ("peers-missing", ("p2",))
    assert_as_alone(result.patterns)


@pytest.mark.parametrize("fault", ["crash", "restart"])
def test_a_replica_or_a_restarted_peer_carries_on(fault):
    first, second = garden().shards(2)
    shards = [second, first, first] if fault == "crash" else [second, first]
    result = interfered(shards, lambda network: getattr(network, fault)("p1"))
    assert result.outcome.status == "complete"
    assert_as_alone(result.patterns)


def test_a_stop_gives_the_best_so_far():
    control = Control()
    result = interfered(garden().shards(2), lambda _: control.stop.set(), control)
    assert result.outcome.status == "stopped"
    assert len(result.patterns[0].query.nodes) > 2
    assert np.isclose(result.patterns[0].instances, 40, atol=10)


def test_a_peer_without_the_memory_says_so():
    async def main():
        async with Network(0, None) as network:
            await network.start([garden().whole()])
            network.peers["p0"].host.limits = JobLimits(memory=100_000)
            await learn(await network.originator(), UNAIDED, Control())

    with pytest.raises(RefusedError, match=r"p0 needs .* MB to summarise its shard"):
        simulate(main())
