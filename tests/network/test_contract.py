"""What `Endpoint` promises, on every transport."""

import asyncio
from random import Random

import numpy as np
import pytest
import uvloop

from p2pmatch.errors import InputError
from p2pmatch.network.endpoint import Meter, RefusedError, UnreachableError
from p2pmatch.network.zmq.keys import create_key_file
from p2pmatch.sim import simulate
from tests.network.rigs import Waiter, echo, simulated_rig, socket_rig, states, until

RIGS = {
    "simulator": (simulate, simulated_rig, False),
    "curve-on-uvloop": (uvloop.run, socket_rig, True),
    "plain-on-asyncio": (asyncio.run, socket_rig, False),
}


@pytest.fixture(params=RIGS)
def run(request, tmp_path):
    runner, rig, keyed = RIGS[request.param]
    key_file = tmp_path / "key" if keyed else None
    if keyed:
        create_key_file(key_file)

    async def within(check):
        async with rig(key_file) as (origin, first, second):
            first.serve("ask", echo)
            second.serve("ask", echo)
            await check(origin, first, second)

    return lambda check: runner(within(check))


def test_bodies_come_back_as_sent(run):
    bodies = [None, 0, -1.5, "é" * 500, b"", [1, [2, None]], {"a": {1: b"\0" * 9000}}]

    async def check(origin, first, second):
        second.serve("a rare kind", echo)
        for caller in (origin, first, second):
            for kind in ("ask", "a rare kind"):
                for body in bodies:
                    assert await caller.request("p1", kind, body, patience=30) == body
        assert await origin.request("p1", "ask", np.int32(7), patience=30) == 7

    run(check)


def test_many_requests_at_once_each_get_their_own_reply(run):
    async def check(origin, first, second):
        asks = [(peer, number) for number in range(600) for peer in ("p0", "p1")]
        replies = await asyncio.gather(
            *(origin.request(peer, "ask", [peer, number], patience=30) for peer, number in asks)
        )
        assert list(map(tuple, replies)) == asks

    run(check)


def test_a_large_message_does_not_hold_up_a_small_one(run):
    large = Random(0).randbytes(8 << 20)

    async def check(origin, first, second):
        meter = Meter()
        bulk = asyncio.create_task(origin.request("p1", "ask", large, patience=30, meter=meter))
        while meter.bytes < 100_000:
            await origin.request("p1", "ask", 1, patience=30)
        assert meter.bytes < len(large)
        assert await bulk == large

    run(check)


def test_a_message_past_the_limit_is_refused_at_either_end(run):
    async def huge(_):
        return bytes(66 << 20)

    async def check(origin, first, second):
        second.serve("huge", huge)
        for kind, body in (("huge", None), ("ask", await huge(None))):
            with pytest.raises(RefusedError, match="over the limit") as refusal:
                await origin.request("p1", kind, body, patience=30)
            assert refusal.value.code == "too-large"

    run(check)


@pytest.mark.parametrize("caller", [0, 2], ids=["remote", "itself"])
def test_a_failing_handler_is_a_refusal_and_harms_nothing_else(run, caller):
    errors = {
        "busy": RefusedError("come back later", "busy"),
        "input": InputError("no such label"),
        "bug": KeyError("oops"),
    }

    async def fail(which):
        raise errors[which]

    async def check(*nodes):
        waiter = Waiter()
        nodes[2].serve("fail", fail)
        nodes[2].serve("wait", waiter)
        other = asyncio.create_task(nodes[caller].request("p1", "wait", 5, patience=30))
        for kind, body, code, words in [
            ("fail", "busy", "busy", "come back later"),
            ("fail", "input", "failed", "p1: no such label"),
            ("fail", "bug", "failed", "KeyError"),
            ("open", [1], "malformed", "a malformed .open. request"),
            ("absent", None, "unknown", "absent"),
        ]:
            with pytest.raises(RefusedError, match=words) as refusal:
                await nodes[caller].request("p1", kind, body, patience=30)
            assert refusal.value.code == code
        waiter.release.set()
        assert await other == 5

    run(check)


def test_cancelling_a_request_cancels_its_handler(run):
    async def check(origin, first, second):
        second.serve("wait", waiter := Waiter())
        asking = asyncio.create_task(origin.request("p1", "wait", None, patience=30))
        await until(lambda: waiter.started)
        asking.cancel()
        await until(lambda: waiter.cancelled)
        assert await origin.request("p1", "ask", 2, patience=30) == 2

    run(check)


def test_a_silent_peer_is_unreachable(run):
    async def check(origin, first, second):
        second.close()
        with pytest.raises(UnreachableError, match="no answer from p1"):
            await origin.request("p1", "ask", None, patience=0.5)

    run(check)


def test_the_directory_lists_peers_and_their_summaries_but_no_originator(run):
    async def check(origin, first, second):
        second.publish({"digest": b"new"})
        await until(lambda: first.members()[1].summary == {"digest": b"new"})
        await origin.refresh()
        assert origin.members() == first.members() == second.members()
        assert states(origin) == {"p0": "alive", "p1": "alive"}
        await second.leave()
        await until(lambda: states(first)["p1"] == "left")
        assert await first.compute(lambda: 6 * 7) == 42

    run(check)
