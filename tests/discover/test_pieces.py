import asyncio
import tracemalloc

import pytest

from p2pmatch.hosting import start_host
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.jobs.discover.originator import discover
from p2pmatch.network.endpoint import RefusedError, SoloEndpoint
from p2pmatch.sim import Conditions, Network, simulate
from tests.discover.graphs import (
    KITE,
    Data,
    alone,
    copies,
    in_noise,
    is_pattern,
    over_peers,
    scattered,
    size_value,
)

DATA = in_noise(copies(KITE, 25), seed=1)


def assert_kites(result, data=DATA, count=25):
    best = result.patterns[0]
    assert is_pattern(best, KITE)
    assert (best.instances, result.length) == (count, data.size)
    assert best.value == pytest.approx(size_value(data.size, 10, count))


def one_link_each():
    kites = [Data([], [edge for edge in DATA.edges if edge[2] == kind]) for kind in "pqrst"]
    return [*kites, Data(DATA.rows, [edge for edge in DATA.edges if edge[2] not in "pqrst"])]


SPLITS = {
    "no peer has two links of an instance, or a label for its links": one_link_each,
    "labels first": lambda: [Data(DATA.rows), Data([], DATA.edges)],
    "labels last": lambda: [Data([], DATA.edges), Data(DATA.rows)],
    "scattered": lambda: scattered(DATA, 4, seed=1),
    "replicas": lambda: scattered(DATA, 2, seed=2) * 2,
    "overlapping": lambda: [*scattered(DATA, 2, seed=3), Data(), *scattered(DATA, 3, seed=4)],
}


@pytest.mark.parametrize("split", SPLITS)
def test_any_split_gives_what_one_process_gives(split):
    result = over_peers(SPLITS[split]())
    assert result.outcome.status == "complete"
    assert_kites(result)


def test_bits_rank_the_cut_pattern_first_too():
    best = over_peers(one_link_each(), measure="bits").patterns[0]
    assert is_pattern(best, KITE)
    assert best.instances == 25


def test_instances_that_share_a_node_across_peers_count_once():
    rows = [(f"hub{hub}", "H") for hub in range(10)]
    rows += [(f"{side}{hub}", "L") for side in "abc" for hub in range(10)]
    parts = [Data(rows, [(f"hub{i}", f"{side}{i}", "p") for i in range(10)]) for side in "abc"]
    result = over_peers(parts)
    assert [(len(p.query.links), p.instances) for p in result.patterns] == [
        (3, 10),
        (2, 10),
        (1, 10),
    ]


def test_shards_that_barely_touch_send_a_few_bytes_a_node():
    parts = [copies(KITE, 600, prefix) for prefix in "xyz"]
    parts[1].edges += [(f"x{copy}a", f"y{copy}e", "far") for copy in range(5)]
    result = over_peers(parts, direction="keep")
    assert result.patterns[0].instances == 1800
    assert result.outcome.stats.bytes < 5 * sum(len(part.rows) for part in parts)


@pytest.mark.parametrize("partitions", [2, 7])
def test_partitions_give_what_one_process_gives(partitions):
    result = alone(DATA.shard(), partitions=partitions)
    assert result.pieces == partitions
    assert_kites(result)


def under_limit(shard, memory):
    async def main():
        endpoint = SoloEndpoint()
        host = start_host(endpoint, lambda: shard, JobLimits(memory=memory))
        try:
            return await discover(
                endpoint, DiscoveryOptions(direction="keep", k=1, beam=2, gather=False), Control()
            )
        finally:
            host.close()

    return asyncio.run(main())


def test_a_peer_partitions_its_shard_to_stay_within_its_limit():
    data, limit = copies(KITE, 3000), 6_000_000
    shard = data.shard()
    assert_kites(under_limit(DATA.shard(), 300_000))  # Imports are not the job's memory.
    tracemalloc.start()
    try:
        result = under_limit(shard, limit)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.pieces > 1
    assert_kites(result, data, 3000)
    assert peak < limit
    with pytest.raises(RefusedError, match="--max-query-memory"):
        under_limit(shard, 100_000)


def test_a_lossy_link_changes_nothing():
    conditions = Conditions(latency=0.2, jitter=0.1, loss=0.1, duplicate=0.1, reorder=0.2)
    assert_kites(over_peers(scattered(DATA, 3, seed=5), conditions))


def disturbed(parts, stage, act, **control):
    """Run over slow links, and call `act(network, control)` at the first report of `stage`."""

    async def main():
        async with Network(1, Conditions(latency=0.05)) as network:
            await network.start([part.shard() for part in parts])
            reins, stages = Control(**control), []

            def watch(progress):
                if progress.stage == stage and stage not in stages:
                    act(network, reins)
                stages.append(progress.stage)

            result = await discover(
                await network.originator(), DiscoveryOptions(gather=False), reins, watch
            )
            await asyncio.sleep(5)
            assert not any(network.peers[peer].host.workers for peer in network.running)
            return result

    return simulate(main())


@pytest.mark.parametrize("stage", ["mining", "counting"])
def test_a_peer_that_dies_is_named_and_its_data_left_out(stage):
    parts = [copies(KITE, 9, "lost"), *scattered(DATA, 2, seed=6)]
    result = disturbed(parts, stage, lambda network, _: network.crash("p0", silently=True))
    assert (result.outcome.status, result.outcome.peers.missing) == ("peers-missing", ("p0",))
    assert_kites(result)


@pytest.mark.parametrize("stage", ["mining", "counting"])
@pytest.mark.parametrize("mishap", ["crash", "restart"])
def test_a_replica_or_a_restart_loses_nothing(mishap, stage):
    parts = scattered(DATA, 2, seed=7) * 2
    result = disturbed(parts, stage, lambda network, _: getattr(network, mishap)("p1"))
    assert result.outcome.status == "complete"
    assert_kites(result)


def test_a_stop_or_a_timeout_gives_the_best_so_far():
    parts = scattered(DATA, 3, seed=8)
    for result in (
        disturbed(parts, "counting", lambda _, control: control.stop.set()),
        disturbed(
            parts, "counting", lambda net, _: net.shape(None, latency=2), timeout=8, patience=60
        ),
    ):
        assert result.outcome.status == "stopped"
        assert is_pattern(result.patterns[0], KITE)
        assert 2 <= result.patterns[0].instances <= 25
