"""What is shown while a peer is slow to open, or gone, in virtual time."""

import asyncio

import pytest

from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.match import find
from p2pmatch.sim import Conditions
from tests.network.rigs import now, story
from tests.scenario.test_behaviour import stage
from tests.scenario.verdicts import check_nothing_is_left

QUICK = 0.02


async def watched(s, **control):
    """The result, each interim one with its time, and who was said to be awaited."""
    began, shown, awaited = now(), [], []
    endpoint = await s.network.originator()
    result = await find.find_matches(
        endpoint,
        s.case.query,
        s.case.options,
        Control(on_wait=awaited.append, **control),
        on_result=lambda interim: shown.append((now() - began, interim)),
    )
    for _, interim in shown:
        s.judge.check(interim, interim=True)
    s.judge.check(result)
    return result, shown, awaited


@pytest.fixture(params=["direct", "delegated"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(find, "should_delegate", lambda *_: request.param == "delegated")


@pytest.mark.usefixtures("either_way")
@story
async def test_a_port_that_refuses_costs_seconds_and_the_rest_is_shown_at_once():
    async with stage(Conditions(QUICK)) as s:
        s.network.crash("p2")
        result, shown, awaited = await watched(s)
        (seconds, first), (_, last) = shown[0], shown[-1]
        assert seconds < 1.2 and first.matches and first.status == "stopped"
        assert [(each.name, each.reason) for each in first.outcome.absences] == [("p2", "awaited")]
        assert (last.matches, awaited) == (result.matches, [("p2",)])
        assert [each.reason for each in result.outcome.absences] == ["refused"]
        assert result.stats.seconds < 7
        await check_nothing_is_left(s.network, within=2)


@pytest.mark.parametrize(("downtime", "patience"), [(2, None), (9, 15)])
@story
async def test_a_restart_is_waited_for_if_it_is_quick_or_patience_is_given(downtime, patience):
    async with stage(Conditions(QUICK)) as s:
        s.network.crash("p2")
        asyncio.get_running_loop().call_later(downtime, s.network.restart, "p2")
        assert (await watched(s, patience=patience))[0].status == "proven"


@pytest.mark.usefixtures("either_way")
@story
async def test_a_peer_twenty_times_slower_hardly_delays_the_matches_that_do_not_need_it():
    async with stage(Conditions(QUICK)) as s:
        _, usual, awaited = await watched(s)
        assert not awaited and not any(interim.peers.missing for _, interim in usual)
        s.network.shape("p2", latency=20 * QUICK)
        await asyncio.sleep(30)
        result, shown, _ = await watched(s)
        assert shown[0][0] < 1.6 * usual[0][0] < result.stats.seconds / 2
        assert (shown[0][1].peers.missing, result.status) == (("p2",), "proven")


@story
async def test_a_query_that_is_stopped_while_it_waits_gives_the_answer_over_the_rest():
    async with stage(Conditions(QUICK)) as s:
        s.network.freeze("p2")
        result, *_ = await watched(s, timeout=3, patience=10)
        assert (result.status, len(result.matches), result.floor) == ("stopped", 10, 0)


@story
async def test_a_peer_with_room_for_one_query_gives_it_to_the_full_search():
    async with stage(Conditions(QUICK), JobLimits(jobs=1)) as s:
        s.network.shape("p2", latency=20 * QUICK)
        assert (await watched(s))[0].status == "proven"
