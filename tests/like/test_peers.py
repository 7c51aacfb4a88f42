"""`like` over simulated peers: any split, and what happens when peers fail or time runs out."""

import asyncio
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.like.model import LikeOptions
from p2pmatch.jobs.like.originator import find_like
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.sim import Conditions, Network, simulate
from tests.like.planting import Setting, plant, shard_of
from tests.like.running import answer, like_here, like_on_peers

PLANTED = plant(Setting(accounts=400, background=2500, decoys=9, middlemen=(3, 3)), 0)
ROWS, OPTIONS = PLANTED.rows, PLANTED.options
SLOW = Conditions(latency=0.05)


@cache
def expected():
    return answer(like_here(shard_of(ROWS), OPTIONS))


def fingerprint(result):
    """The answer, in a form whose differences are quick to show."""
    return [result.outcome.status, result.shortlist, result.example, *result.matches]


def thirds(*extra):
    return [shard_of(ROWS[start::3]) for start in (0, 1, 2, *extra)]


def disturbed(shards, disturb, stage="shortlist", options=OPTIONS, timeout=None):
    """Run a query, and call `disturb(network, control)` when it first reaches the stage."""

    async def main():
        async with Network(0, SLOW) as network:
            await network.start(shards)
            control, pending = Control(timeout, patience=3), [disturb]

            def watch(progress):
                if progress.stage == stage and pending:
                    pending.pop()(network, control)

            return await find_like(await network.originator(), options, control, watch)

    return simulate(main())


@pytest.mark.parametrize(("seed", "middlemen"), [(0, 2), (1, 4), (2, 7)])
def test_splits_overlaps_and_replicas_change_nothing(seed, middlemen):
    setting = Setting(accounts=300, background=3000, decoys=6, middlemen=(middlemen,) * 2)
    planted = plant(replace(setting, amount=150, hubs=True), seed)
    held = np.random.default_rng(seed).random((3, len(planted.rows)))
    held = (held == held.max(axis=0)) | (held < 0.2)
    pieces = [[row for row, kept in zip(planted.rows, each, strict=True) if kept] for each in held]
    lossy = Conditions(latency=0.02, loss=0.02)
    for options in (planted.options, LikeOptions((planted.groups[0][0],))):
        shards = [shard_of(rows) for rows in (*pieces, pieces[0], [])]
        split = like_on_peers(shards, options, seed=seed, conditions=lossy)
        assert len(split.matches) == 10
        assert fingerprint(split) == fingerprint(like_here(shard_of(planted.rows), options))


def test_features_are_kept_until_the_data_changes_and_all_traffic_is_counted():
    async def main():
        async with Network() as network:
            await network.start(thirds())
            endpoint, options = await network.originator(), LikeOptions(("a1",), gather=False)
            before = sum(network.bytes.values())
            first = await find_like(endpoint, options, Control())
            sent = sum(network.bytes.values()) - before
            second = await find_like(endpoint, options, Control())
            network.peers["p0"].shard = shard_of([*ROWS[::3], ("a1", "a2", 1e6, ROWS[0][3])])
            return sent, first, second, await find_like(endpoint, options, Control())

    sent, first, second, changed = simulate(main())
    assert first.outcome.stats.bytes == pytest.approx(sent, rel=0.15)
    assert answer(second) == answer(first)
    assert second.outcome.stats.bytes < sent / 5
    assert changed.example.features["debit_mean"] > 10 * first.example.features["debit_mean"]


@pytest.mark.parametrize("stage", ["features", "shortlist"])
def test_a_lost_peer_is_named_and_its_data_left_out(stage):
    spare = ROWS[:500]
    shards = [shard_of(ROWS[500::2]), shard_of(ROWS[501::2]), shard_of(spare)]
    result = disturbed(shards, lambda network, _: network.crash("p2", silently=True), stage)
    assert (result.outcome.status, result.outcome.peers.missing) == ("peers-missing", ("p2",))
    assert result.matches == like_here(shard_of(ROWS[500:]), OPTIONS).matches


@pytest.mark.parametrize("stage", ["features", "shortlist"])
def test_a_replica_stands_in(stage):
    result = disturbed(thirds(1), lambda network, _: network.crash("p1", silently=True), stage)
    assert answer(result) == expected()


@pytest.mark.parametrize("stage", ["features", "shortlist"])
def test_a_restarted_peer_builds_its_features_again(stage):
    result = disturbed(thirds(), lambda net, _: net.restart("p1", shard_of(ROWS[1::3])), stage)
    assert answer(result) == expected()


def test_an_example_on_a_missing_peer_is_no_input_error():
    shards = [shard_of(ROWS), shard_of([("far", "away", 1, 1)])]
    options = LikeOptions(("far", "away"), gather=False)
    result = disturbed(shards, lambda network, _: network.crash("p1"), "features", options)
    assert (result.outcome.status, result.example) == ("peers-missing", None)
    assert "no node has the id 'far', 'away'" in result.warnings[0]


def test_a_stop_ranks_what_was_shortlisted_by_then():
    options = replace(OPTIONS, k=50)
    result = disturbed(thirds(), lambda _, control: control.stop.set(), "ranking", options)
    assert result.outcome.status == "stopped"
    assert [match.to_json() for match in result.matches[:10]] == expected()["matches"]


def test_a_timeout_ends_the_wait_for_a_frozen_peer():
    result = disturbed(thirds(), lambda network, _: network.freeze("p1"), "features", timeout=1)
    assert (result.outcome.status, result.matches) == ("stopped", ())
    assert result.outcome.stats.seconds < 1.5


def test_its_inner_jobs_do_not_wait_for_the_slot_that_it_holds():
    async def main():
        async with Network(0, SLOW) as network:
            await network.start(thirds())
            for peer in network.peers.values():
                peer.host.limits = JobLimits(jobs=1)
            endpoint, options = await network.originator(), replace(OPTIONS, gather=False)
            asked = (find_like(endpoint, options, Control(timeout=600)) for _ in range(2))
            return await asyncio.gather(*asked)

    assert [answer(result) for result in simulate(main())] == [expected()] * 2


def test_a_peer_refuses_a_build_beyond_its_memory_and_frees_the_job():
    async def main():
        async with Network() as network:
            peer = network.add("small", shard_of(ROWS), limits=JobLimits(memory=100_000))
            await network.settle()
            with pytest.raises(RefusedError, match=r"small needs at least .* allows a job 0.1 MB"):
                await find_like(await network.originator(), OPTIONS, Control())
            await asyncio.sleep(1)
            return peer.host.workers

    assert simulate(main()) == {}
