import asyncio
import json
from dataclasses import replace

import pytest

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.debug import service, timeline
from p2pmatch.debug.tracing import dump_trace, fetch_trace, last_job, parse_trace, recent_queries
from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.jobs.centrality.model import CentralityOptions
from p2pmatch.jobs.centrality.originator import rank_brokers
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.network import traces as traces
from p2pmatch.query.text import parse_text
from p2pmatch.sim import ORIGINATOR, Conditions, Network, simulate
from tests.debug.office import office, planted

QUICK = Conditions(latency=0.005)


async def search(endpoint, **options):
    query = planted()[1]
    return await find_matches(endpoint, query, MatchOptions(k=3, **options), Control(patience=5))


def on_network(act, conditions=QUICK):
    async def main():
        async with Network(3, conditions) as network:
            await network.start(planted()[0])
            return await act(network, await network.originator())

    return simulate(main())


def traced(prepare, conditions=QUICK, **options):
    async def act(network, endpoint):
        prepare(network)
        result = await search(endpoint, **options)
        return result, await fetch_trace(endpoint, last_job(endpoint))

    return on_network(act, conditions)


@pytest.mark.parametrize("ends", [("p0", "p2"), ("p1", "p3"), (ORIGINATOR, "p1")])
def test_the_slow_link_is_named(ends):
    result, trace = traced(lambda network: network.shape(*ends, latency=0.15), searchers=4)
    names = {trace.lanes[0].peer if end == ORIGINATOR else end for end in ends}
    assert (trace.waits[0].kind, set(trace.waits[0].peers)) == ("link", names)
    assert all(name in trace.summary for name in names)
    assert sum(wait.seconds for wait in trace.waits) == pytest.approx(result.stats.seconds, 0.01)
    assert {frozenset((e.asker, e.answerer)) for e in trace.exchanges if e.late} == {
        frozenset(names)
    }


def test_a_slow_peer_is_named():
    def slow_down(network):
        async def compute(work):
            await asyncio.sleep(0.3)
            return work()

        network.peers["p2"].node.compute = compute

    _, trace = traced(slow_down)
    assert (trace.waits[0].kind, trace.waits[0].peers) == ("peer", ("p2",))


def test_a_silent_peer_is_named():
    _, trace = traced(lambda network: network.crash("p3", silently=True))
    assert (trace.waits[0].kind, trace.waits[0].peers) == ("silence", ("p3",))
    assert [lane.peer for lane in trace.lanes if not lane.traced] == ["p3"]
    assert {incident.other for incident in trace.incidents if incident.kind == "silence"} == {"p3"}


def test_retries_and_late_frames_show_and_causes_come_before_effects():
    _, trace = traced(lambda _: None, replace(QUICK, loss=0.1, duplicate=0.1, jitter=0.01))
    assert {"retry", "late"} <= {incident.kind for incident in trace.incidents}
    answered = [e for e in trace.exchanges if e.ending == "answered"]
    assert {"open", "start", "ask", "explain"} <= {each.what for each in answered}
    assert all(0 <= e.asked <= e.arrived <= e.answered <= e.ended + 1e-6 for e in answered)
    assert parse_trace(dump_trace(trace)) == trace


def test_times_are_recovered_whatever_the_clocks_say():
    async def act(network, endpoint):
        network.shape(ORIGINATOR, "p1", latency=0.2)
        await search(endpoint)
        job = int(last_job(endpoint), 16)
        return job, [endpoint, *(peer.node for peer in network.peers.values())]

    job, nodes = on_network(act)
    told, zero = {}, nodes[0].traces.by_job[job].spans[0].began
    for hours, node in enumerate(nodes):
        node.traces.by_job[job].began -= 3600 * hours * (-1) ** hours
        told[node.name] = service.report_trace(node, job)
    merged = timeline.merge(told)
    for node in nodes[1:]:
        spans = node.traces.by_job[job].spans
        (lane,) = (lane for lane in merged.lanes if lane.peer == node.name)
        arrivals = sorted(
            e.arrived for e in merged.exchanges if e.answerer == node.name and e.arrived
        )
        true = [span.began - zero for span in spans if not span.asking]
        assert lane.uncertainty < 0.05
        assert arrivals == pytest.approx(true, abs=lane.uncertainty + 1e-5)


def test_another_client_can_trace_a_query_that_has_closed():
    async def act(network, endpoint):
        network.shape("p0", "p2", latency=0.15)
        await search(endpoint, searchers=4)
        await asyncio.sleep(60)
        other = await network.originator(device="other")
        (recent,) = await recent_queries(other)
        with pytest.raises(P2PMatchError, match="no peer"):
            await fetch_trace(other, "00000000")
        return recent, await fetch_trace(other, recent.job)

    recent, trace = on_network(act)
    assert (recent.running, len(recent.peers), parse_text(recent.query)) == (False, 4, planted()[1])
    assert 60 < recent.age < 90
    assert not trace.lanes[0].traced
    assert trace.waits[0].peers == ("p0", "p2")


def test_other_jobs_are_traced_too():
    async def act(_, endpoint):
        await rank_brokers(endpoint, CentralityOptions(samples=4, gather=False), Control())
        return await fetch_trace(endpoint, last_job(endpoint))

    trace = on_network(act)
    assert (trace.kind, trace.query, trace.waits[0].kind) == ("centrality", "", "link")


def test_a_peer_keeps_only_so_much(monkeypatch):
    monkeypatch.setattr(traces, "SPANS_A_JOB", 2)

    async def main():
        async with local_endpoint(office()) as endpoint:
            for _ in range(traces.RECENT_JOBS + 3):
                await find_matches(endpoint, parse_text("(a)-->(b)"), MatchOptions(), Control())
            return await recent_queries(endpoint), await fetch_trace(endpoint, last_job(endpoint))

    recent, trace = asyncio.run(main())
    assert len(recent) == traces.RECENT_JOBS
    assert trace.lanes[0].dropped >= 4


@pytest.fixture(scope="module")
def saved():
    return dump_trace(traced(lambda _: None)[1])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda text: text[: len(text) // 2], "is damaged"),
        (lambda text: text.replace('"answered"', '"perhaps"'), "is damaged"),
        (lambda text: json.dumps(json.loads(text) | {"lanes": []}), "is damaged"),
        (lambda text: json.dumps(json.loads(text) | {"seconds": -1}), "is damaged"),
        (lambda text: json.dumps(json.loads(text) | {"version": 2}), "version 2"),
        (lambda _: '{"nodes": {}}', "not a trace"),
        (lambda _: "", "not a trace"),
        (lambda _: b"\x89PNG\xff", "not a trace"),
        (lambda _: '{"a":' + "[" * 100_000, "not a trace"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused(saved, spoil, words):
    with pytest.raises(InputError, match=f"t.json.*{words}"):
        parse_trace(spoil(saved), "t.json")
