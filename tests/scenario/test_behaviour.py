"""What a `match` says when things go wrong, on the simulator, judged by the reference."""

import asyncio
import random
from contextlib import asynccontextmanager
from functools import cache

import pytest

from p2pmatch.errors import P2PMatchError
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.match.algorithm import search
from p2pmatch.jobs.match.explainer import Explainer
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.sim import ORIGINATOR, PROFILES, Conditions, Network, simulate
from tests.match.cases import Case
from tests.scenario.verdicts import Judge, check_nothing_is_left

PATIENCE = 5
LINKS = Conditions(latency=0.05)
PEERS = ("p0", "p1", "p2")
FAULTS = {
    "crash": lambda network, peer: network.crash(peer),
    "power loss": lambda network, peer: network.crash(peer, silently=True),
    "freeze": lambda network, peer: network.freeze(peer),
    "cut off": lambda network, peer: network.cut(peer),
    "mute": lambda network, peer: network.cut(peer, one_way=True),
}


@cache
def make_case(replica_of):
    """Three shards, each of which has a part in the best matches."""
    rng, ids = random.Random(5), [f"v{number}" for number in range(45)]
    rows = [{"id": node, "x": f"{rng.uniform(0, 9):.3f}"} for node in ids]
    edges = [{"source": rng.choice(ids), "target": rng.choice(ids)} for _ in range(150)]
    tables = [(rows[n::3], edges[n::3]) for n in range(3)]
    nodes = {name: {"x": {"near": 3 * n, "scale": 9}} for n, name in enumerate("abc")}
    links = [{"source": "a", "target": "b"}, {"source": "b", "target": "c"}]
    copies = [] if replica_of is None else [tables[PEERS.index(replica_of)]]
    case = Case(tables + copies, {"nodes": nodes, "links": links}, MatchOptions())
    return case, Judge(case)


class Stage:
    def __init__(self, case, network, judge):
        self.case, self.network, self.judge = case, network, judge

    async def match(self, during=None, *, control=None, retired=()):
        """`during` is called once, at the first report of a searcher."""
        pending = [during] if during else []
        endpoint, case = await self.network.originator(), self.case
        async with asyncio.timeout(900):
            result = await find_matches(
                endpoint,
                case.query,
                case.options,
                control or Control(patience=PATIENCE),
                on_progress=lambda _: pending and pending.pop()(),
            )
        assert not pending
        ledger = self.judge.one_table_each()
        self.judge.check(result, {peer: ledger[peer] for peer in ledger if peer not in retired})
        return result


@asynccontextmanager
async def stage(conditions=LINKS, limits=None, replica_of=None):
    case, judge = make_case(replica_of)
    async with Network(1, conditions) as network:
        for number, shard in enumerate(case.shards()):
            network.add(f"p{number}", shard, limits=limits)
        await network.settle()
        yield Stage(case, network, judge)


def later(seconds, action, *arguments, **options):
    asyncio.get_running_loop().call_later(seconds, lambda: action(*arguments, **options))


@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("replicated", [False, True])
def test_a_peer_lost_in_mid_query_is_named_unless_a_replica_stands_in(replicated, fault, peer):
    async def main():
        async with stage(replica_of=peer if replicated else None) as s:
            result = await s.match(lambda: FAULTS[fault](s.network, peer))
            assert result.status == ("proven" if replicated else "peers-missing")
            assert result.peers.missing == (() if replicated else (peer,))
            assert result.matches and result.stats.seconds < 4 * PATIENCE

    simulate(main())


@pytest.mark.parametrize("replicated", [False, True])
def test_a_peer_known_to_be_dead_costs_no_wait_and_is_named_until_forgotten(replicated):
    async def main():
        async with stage(replica_of="p2" if replicated else None) as s:
            s.network.crash("p2")
            await asyncio.sleep(60)
            result = await s.match()
            assert result.peers.missing == (() if replicated else ("p2",))
            assert result.stats.seconds < PATIENCE
            await (await s.network.originator()).request("p0", "forget", "p2", patience=PATIENCE)
            assert (await s.match(retired=["p2"])).status == "proven"

    simulate(main())


def test_a_peer_that_left_cleanly_is_missed():
    async def main():
        async with stage() as s:
            await s.network.leave("p1")
            result = await s.match()
            assert (result.status, result.peers.missing) == ("peers-missing", ("p1",))

    simulate(main())


@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("outage", ["freeze", "cut off", "restart", "move"])
def test_a_short_outage_only_delays_the_query(outage, peer):
    async def main():
        async with stage() as s:
            network = s.network

            def interrupt():
                FAULTS.get(outage, FAULTS["crash"])(network, peer)
                if outage in FAULTS:
                    later(2, network.thaw if outage == "freeze" else network.heal, peer)
                else:
                    later(2, network.restart, peer, address="new:1" if outage == "move" else None)

            result = await s.match(interrupt)
            assert result.status == "proven" and result.stats.seconds > 2

    simulate(main())


@pytest.mark.parametrize("delay", [0.12, 0.22, 0.32])
def test_a_patient_query_survives_an_outage_that_outlasts_its_sessions(monkeypatch, delay):
    """Peers forget a silent caller after five minutes, and with it any report on its way."""
    monkeypatch.setattr(search, "first_rank", lambda _: 2)

    async def main():
        async with stage() as s:
            later(400, s.network.heal)
            result = await s.match(
                lambda: later(delay, s.network.cut, ORIGINATOR), control=Control(patience=900)
            )
            assert result.status == "proven"

    simulate(main())


@pytest.mark.parametrize("peer", PEERS)
def test_a_peer_that_restarts_with_other_data_is_missing(peer):
    async def main():
        async with stage() as s:
            result = await s.match(lambda: s.network.restart(peer, s.case.whole()))
            assert result.peers.missing == (peer,)

    simulate(main())


@pytest.mark.parametrize("one_way", [False, True])
@pytest.mark.parametrize(
    "ends", [("p0", "p1"), ("p2", "p1"), ("p1", ORIGINATOR), (ORIGINATOR, "p2")]
)
def test_a_cut_link_is_relayed(ends, one_way):
    async def main():
        async with stage() as s:
            during = await s.match(lambda: s.network.cut(*ends, one_way=one_way))
            assert (during.status, (await s.match()).status) == ("proven", "proven")

    simulate(main())


def test_a_long_partition_heals_unaided():
    async def main():
        async with stage() as s:
            s.network.partition([ORIGINATOR, "p0"], ["p1", "p2"])
            await asyncio.sleep(600)
            assert (await s.match()).peers.missing == ("p1", "p2")
            s.network.heal()
            await s.network.settle()
            assert (await s.match()).status == "proven"

    simulate(main())


def test_a_slow_radio_is_not_taken_for_a_death():
    async def main():
        async with stage(PROFILES["vhf"]) as s:
            assert (await s.match(control=Control())).status == "proven"

    simulate(main())


@pytest.mark.parametrize("how", ["timeout", "interrupt"])
def test_a_query_stopped_at_any_moment_gives_real_matches_and_a_true_floor(how):
    async def main():
        async with stage() as s:
            # An interrupt is timed from before the originator joins, so this spans that too.
            began = asyncio.get_running_loop().time()
            await s.match()
            seconds, results = 1.25 * (asyncio.get_running_loop().time() - began), []
            for step in range(1, 36):
                control = Control(seconds * step / 36 if how == "timeout" else None, PATIENCE)
                if how == "interrupt":
                    later(seconds * step / 36, control.stop.set)
                results.append(await s.match(control=control))
            stopped = [result for result in results if result.status == "stopped"]
            assert results[0] in stopped and len(stopped) > 3
            assert any(result.matches and result.floor > 0 for result in stopped)

    simulate(main())


def test_a_timeout_holds_although_a_peer_is_frozen():
    async def main():
        async with stage() as s:
            result = await s.match(lambda: s.network.freeze("p1"), control=Control(3, 60))
            assert result.status == "stopped" and result.stats.seconds < 6

    simulate(main())


def test_peers_free_the_query_of_a_vanished_originator():
    async def main():
        async with stage() as s:

            def vanish():
                s.network.crash(ORIGINATOR, silently=True)
                query.cancel()

            query = asyncio.create_task(s.match(vanish))
            await asyncio.wait([query])
            assert all(peer.host.workers for peer in s.network.peers.values())
            await check_nothing_is_left(s.network, within=2 * PATIENCE + 15)

    simulate(main())


async def burst(s, count, control=Control):
    """Queries at once from several originators, and the most that any peer ran at a time."""
    endpoints = [await s.network.originator(), *(peer.node for peer in s.network.peers.values())]
    asked = asyncio.gather(
        *(
            find_matches(endpoints[n % len(endpoints)], s.case.query, s.case.options, control())
            for n in range(count)
        ),
        return_exceptions=True,
    )
    most = 0
    while not asked.done():
        most = max(most, *(len(peer.host.workers) for peer in s.network.peers.values()))
        await asyncio.sleep(0.05)
    return asked.result(), most


@pytest.mark.parametrize("jobs", [1, 3])
def test_a_burst_of_queries_waits_its_turn_for_longer_than_any_lease(jobs):
    async def main():
        async with stage(Conditions(latency=0.1, jitter=0.1), JobLimits(jobs=jobs)) as s:
            results, most = await burst(s, 12, lambda: Control(patience=1))
            assert [result.status for result in results] == ["proven"] * 12
            assert most == jobs
            assert jobs > 1 or max(result.stats.seconds for result in results) > 12

    simulate(main())


def test_a_query_past_the_queue_is_refused_and_harms_no_other(monkeypatch):
    monkeypatch.setattr("p2pmatch.jobs.core.slots.WAITING_A_SLOT", 2)

    async def main():
        async with stage(limits=JobLimits(jobs=1)) as s:
            results, _ = await burst(s, 6)
            refused = [str(each) for each in results if isinstance(each, RefusedError)]
            assert refused and all("limit of 1 queries at once" in each for each in refused)
            assert (
                sum(getattr(each, "status", "") == "proven" for each in results)
                == 6 - len(refused)
                >= 2
            )
            assert (await s.match()).status == "proven"

    simulate(main())


def test_a_query_that_runs_out_of_time_in_the_queue_leaves_it():
    async def main():
        async with stage(limits=JobLimits(jobs=1)) as s:
            results, _ = await burst(s, 8, lambda: Control(timeout=2, patience=PATIENCE))
            assert "stopped" in {result.status for result in results}
            assert (await s.match()).stats.seconds < PATIENCE

    simulate(main())


def test_a_query_past_the_memory_limit_is_refused_and_freed():
    async def main():
        async with stage(limits=JobLimits(memory=1000)) as s:
            with pytest.raises(P2PMatchError, match="more than its limit"):
                await s.match()
            assert not any(peer.host.workers for peer in s.network.peers.values())

    simulate(main())


def test_a_lease_outlasts_a_silence_for_which_patience_has_stretched():
    async def main():
        async with stage(Conditions(latency=3)) as s:

            def outage():
                s.network.cut(None)
                asyncio.get_running_loop().call_later(30, s.network.heal)

            assert (await s.match(outage, control=Control(patience=0.1))).status == "proven"
            assert all(peer.host.admitted["match"] == 1 for peer in s.network.peers.values())

    simulate(main())


@pytest.mark.parametrize("peer", PEERS[1:])
def test_a_shard_may_be_lost_while_its_matches_wait_to_be_explained(peer, monkeypatch):
    async def main():
        async with stage() as s:
            explain = Explainer.explain

            def crash_first(*arguments):
                s.network.crash(peer)
                return explain(*arguments)

            monkeypatch.setattr(Explainer, "explain", crash_first)
            assert (await s.match()).peers.missing == (peer,)

    simulate(main())
