"""Batches and standing queries among simulated peers, each with a real store."""

import asyncio
from contextlib import ExitStack, asynccontextmanager

import pytest

from p2pmatch.device.batch_service import BatchService
from p2pmatch.device.retention import Retention
from p2pmatch.errors import InputError
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Store
from p2pmatch.jobs.add.messages import ADD
from p2pmatch.jobs.add.originator import ask_for_batches, send_batch
from p2pmatch.jobs.core.host import summarise
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.info.messages import INFO
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.jobs.watch.originator import WatchOptions, watch_matches
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.network.logs import EventLog
from p2pmatch.query.text import parse_text
from p2pmatch.sim import PROFILES, Network, simulate
from tests.live.data import LINK, linking, numbered

CHAIN = "(a)-[:link]->(b)-[:link]->(c)"
NAMES = ("p0", "p1", "p2")


class Rig:
    def __init__(self, network, stores):
        self.network, self.stores, self.services = network, stores, {}
        self.printed, self.notices, self.tasks = [], [], []

    def equip(self, name, *, gossip=True, **options):
        peer = self.network.peers[name]

        def serve(shard):
            peer.shard = shard
            if gossip:
                peer.node.publish(summarise(shard))

        self.services[name] = BatchService(
            peer.node, self.stores[name], serve, EventLog(), **options
        )

    def restart(self, name):
        self.network.restart(name, self.stores[name].shard)
        self.equip(name)

    async def give(self, name, *pairs):
        return await self.services[name].add(lambda: linking(*pairs), "")

    async def watch(self, text, node=None, **options):
        node = node or await self.network.originator(device="watcher")
        options = WatchOptions(0, **options)

        async def follow():
            async for seen in watch_matches(node, parse_text(text), options, self.notices.append):
                self.printed.append("-" * seen.ceased + "".join(seen.match.nodes.values()))

        self.tasks.append(asyncio.create_task(follow()))

    async def printed_in(self, seconds):
        await asyncio.sleep(seconds)
        for task in self.tasks:
            assert not task.done(), task.exception()
        printed, self.printed = self.printed, []
        return sorted(printed)

    async def watcher_bytes_in(self, seconds):
        self.network.bytes.clear()
        await asyncio.sleep(seconds)
        return sum(size for link, size in self.network.bytes.items() if "watcher" in link)


@pytest.fixture
def run(tmp_path):
    @asynccontextmanager
    async def rigged(seed, conditions):
        with ExitStack() as stack:
            stores = {name: stack.enter_context(Store(tmp_path / name)) for name in NAMES}
            async with Network(seed, conditions) as network:
                await network.start({name: store.shard for name, store in stores.items()})
                rig = Rig(network, stores)
                for name in NAMES:
                    rig.equip(name)
                yield rig
                for task in rig.tasks:
                    task.cancel()

    def run(story, seed=0, conditions=None):
        async def main():
            async with rigged(seed, conditions) as rig:
                await story(rig)

        simulate(main())

    return run


async def links(endpoint):
    result = await find_matches(endpoint, parse_text(LINK), MatchOptions(None), Control())
    assert result.status == "proven"
    return sorted("".join(match.nodes.values()) for match in result.matches)


def test_a_query_sees_an_acknowledged_batch_before_gossip_does(run):
    async def story(rig):
        rig.equip("p2", gossip=False)
        endpoint = await rig.network.originator()
        receipt = await send_batch(endpoint, "p2", linking("ab"))
        assert (receipt.new, receipt.batch.edges) == (True, 1)
        assert await links(endpoint) == ["ab"]
        await ask_for_batches(endpoint, "p2", [receipt.batch.id[:4]])
        assert await links(endpoint) == []

    run(story)


def test_a_running_job_keeps_its_snapshot(run):
    async def story(rig):
        endpoint, peer = await rig.network.originator(), rig.network.peers["p1"]
        batch, _ = await rig.give("p1", "ab")

        async def meanwhile():
            await rig.give("p1", "cd", "ef")
            await ask_for_batches(endpoint, "p1", [batch.id])
            (worker,) = peer.host.workers.values()
            assert sorted(worker.shard.merged.ids.tolist()) == ["a", "b"]

        async with Job(endpoint, INFO, None, Control()) as job:
            await job.run(meanwhile)
        assert await links(endpoint) == ["cd", "ef"]

    run(story)


def test_a_large_batch_is_sent_only_if_it_is_wanted(run):
    async def story(rig):
        endpoint, segment = await rig.network.originator(), numbered(0, 5000)
        first, again = [await send_batch(endpoint, "p0", segment) for _ in range(2)]
        assert (first.new, again.new, again.batch) == (True, False, first.batch)
        assert again.outcome.stats.bytes < 300 < 10_000 < first.outcome.stats.bytes

    run(story, conditions=PROFILES["satellite"])


def test_refusals_change_nothing(run):
    async def story(rig):
        endpoint, (batch, _) = await rig.network.originator(), await rig.give("p0", "ab")
        for body in (None, ["name"], ["name", b"\x93\x01"], ["n" * 201, b""]):
            with pytest.raises(
                RefusedError, match=r"malformed 'add batch' request|added nothing.*malformed"
            ):
                await endpoint.request("p0", ADD.name, body, patience=5)
        for wrong, complaint in (("feedfeed", "has no batch"), ("", "more of the id")):
            with pytest.raises(InputError, match=complaint):
                await ask_for_batches(endpoint, "p0", [batch.id, wrong])
        rig.equip("p0", read_only=True)
        with pytest.raises(RefusedError, match="--read-only"):
            await send_batch(endpoint, "p0", linking("cd"))
        with pytest.raises(RefusedError, match="--read-only"):
            await ask_for_batches(endpoint, "p0", [batch.id])
        assert (await ask_for_batches(endpoint, "p0")).batches == (batch,)
        assert await links(endpoint) == ["ab"]

    run(story)


def test_old_batches_expire_and_small_ones_are_merged(run):
    async def story(rig):
        service, store = rig.services["p0"], rig.stores["p0"]
        await service.change(
            lambda: store.add(linking("xy"), "", service.endpoint.wall_time() - 4000)
        )
        rig.tasks += map(
            asyncio.create_task, (service.keep_merging(), service.keep_expiring(Retention(3600)))
        )
        for pair in ("ab", "cd", "ef"):
            await rig.give("p0", pair)
        await asyncio.sleep(1)
        assert [segment.edge_count for segment in rig.network.peers["p0"].shard.segments] == [4]
        await asyncio.sleep(36)
        assert await links(await rig.network.originator()) == ["ab", "cd", "ef"]

    run(story)


@pytest.mark.parametrize("profile", [None, "satellite"])
def test_a_watch_prints_each_match_once_wherever_its_parts_arrive(run, profile):
    async def story(rig):
        await rig.give("p0", "ab", "bc")
        await rig.watch(CHAIN)
        assert await rig.printed_in(30) == ["abc"]
        await rig.give("p1", "cd")
        await asyncio.sleep(0.3)
        await rig.give("p2", "de", "ab")
        assert await rig.printed_in(30) == ["bcd", "cde"]
        rig.network.add("p3", Shard((linking("ef"),)))
        assert await rig.printed_in(40) == ["def"]

    run(story, conditions=profile and PROFILES[profile])


def test_a_watch_is_silent_while_nothing_changes(run):
    async def story(rig):
        await rig.give("p2", "ab")
        await rig.watch(LINK)
        assert await rig.printed_in(60) == ["ab"]
        # Keep-alives alone, at about 20 bytes a second.
        assert await rig.watcher_bytes_in(300) < 7_500
        rig.network.crash("p2")
        await asyncio.sleep(60)
        assert await rig.watcher_bytes_in(300) < 7_500
        assert rig.notices == ["watching all peers"]
        await rig.give("p1", "cd")
        assert await rig.printed_in(1) == ["cd"]
        assert rig.notices[-1] == "watching without p2"

    run(story)


@pytest.mark.parametrize("seed", range(3))
def test_a_watch_carries_on_through_outages(run, seed):
    async def story(rig):
        network = rig.network
        await rig.give("p0", "ab")
        await rig.watch(CHAIN)
        await asyncio.sleep(5)
        network.crash("p0", silently=bool(seed))  # The watch came in through this peer.
        await rig.give("p1", "bc", "cd")
        assert await rig.printed_in(90) == ["bcd"]
        rig.restart("p0")
        assert await rig.printed_in(30) == ["abc"]

        network.cut("watcher")
        await rig.give("p2", "de")
        assert await rig.printed_in(120) == []
        assert "lost the network" in rig.notices[-1]
        network.heal("watcher")
        assert await rig.printed_in(90) == ["cde"]

        for name in NAMES:
            await network.leave(name)
        await asyncio.sleep(60)
        rig.stores["p2"].add(linking("ef"), "", 0)
        for name in NAMES:
            rig.restart(name)
        assert await rig.printed_in(90) == ["def"]
        await rig.give("p0", "fg")
        assert await rig.printed_in(5) == ["efg"]
        assert rig.notices[-1] == "watching all peers"

    run(story, seed)


def test_a_watch_tries_again_when_a_peer_is_busy(run):
    async def story(rig):
        host = rig.network.peers["p1"].host
        await rig.give("p1", "ab")
        host.limits = JobLimits(jobs=0)
        await rig.watch(LINK)
        assert await rig.printed_in(100) == []
        assert len(rig.notices) == 1 and "will try again" in rig.notices[0]
        host.limits = JobLimits()
        assert await rig.printed_in(31) == ["ab"]

    run(story)


@pytest.mark.parametrize(("distinct", "expected"), [("sets", ["cd"]), ("mappings", ["ba", "cd"])])
def test_what_counts_as_new_for_a_peer_that_watches(run, distinct, expected):
    async def story(rig):
        await rig.give("p0", "ab")
        await rig.watch(LINK, rig.network.peers["p2"].node, distinct=distinct, new_only=True)
        assert await rig.printed_in(5) == []
        await rig.give("p1", "ba", "cd")
        assert await rig.printed_in(5) == expected

    run(story)
