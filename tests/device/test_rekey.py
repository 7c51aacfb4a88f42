"""Changing a network's key while it runs."""

import asyncio
import json
import shutil

import pytest
import uvloop

from p2pmatch.device.checks import keys_held
from p2pmatch.device.peer import Peer
from p2pmatch.errors import NetworkError
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.logs import EventLog
from p2pmatch.network.zmq.client import connect
from p2pmatch.network.zmq.keys import create_key_file, read_key_file, step_key_file
from p2pmatch.query.text import parse_text
from tests.fleet import Fleet, run_cli
from tests.network.rigs import quiet_peer, until


def test_three_steps_replace_the_key_and_keep_the_file_as_it_was(tmp_path):
    old = create_key_file(tmp_path / "real")
    (tmp_path / "real").chmod(0o640)
    (link := tmp_path / "link").symlink_to("real")
    steps = [step_key_file(link) for _ in range(3)]
    (new,) = read_key_file(tmp_path / "real")
    assert steps == [(1, (old, new)), (2, (new, old)), (3, (new,))]
    assert new != old
    assert (link.is_symlink(), link.stat().st_mode & 0o777) == (True, 0o640)
    assert len(list(tmp_path.iterdir())) == 2


def test_queries_stay_proven_while_real_peers_change_keys_one_by_one(tmp_path):
    master, old, copies = tmp_path / "master", tmp_path / "old", {}
    create_key_file(master)
    shutil.copy(master, old)
    answers = []

    async def keep_asking(node):
        while True:
            result = await find_matches(
                node, parse_text("(a)-->(b)-->(c)"), MatchOptions(), Control()
            )
            answers.append((result.status, len(result.matches), len(result.peers.answered)))
            await asyncio.sleep(0.1)

    async def rekey(address):
        return await asyncio.to_thread(run_cli, "rekey", master, "--join", address, "--json")

    async def hand_over(node, name, keys):
        shutil.copy(master, copies[name])
        while (await keys_held(node, 30))[name] != keys:
            await asyncio.sleep(0.1)
        asked = len(answers)
        await until(lambda: len(answers) > asked + 1)

    async def main(address):
        async with connect([address], key_file=master) as node, asyncio.TaskGroup() as tasks:
            asking = tasks.create_task(keep_asking(node))
            for step in (1, 2, 3):
                told = json.loads((await rekey(address)).stdout)
                assert told["step"] == step
                await hand_over(node, "p0", told["keys"])
                if step == 1:
                    assert "p1 has another version" in (await rekey(address)).stderr
                await hand_over(node, "p1", told["keys"])
            asking.cancel()
        with pytest.raises(NetworkError, match="wrong key"):
            async with connect([address], key_file=old):
                pass

    with Fleet(tmp_path, keyed=False) as fleet:
        for number, name in enumerate(("p0", "p1")):
            copies[name] = shutil.copy(master, tmp_path / f"{name}.key")
            (tmp_path / f"{name}.csv").write_text(f"source,target\nn{number},n{number + 1}\n")
            fleet.add(name, tmp_path / f"{name}.csv", "--key", copies[name])
        fleet.key = old
        fleet.wait_for({"p0": "alive", "p1": "alive"})
        uvloop.run(main(fleet.address))
        assert all(peer.running for peer in fleet.peers.values())
    assert set(answers) == {("proven", 1, 2)}


@pytest.mark.parametrize("changer", ["listener", "dialler"])
def test_an_open_link_ends_with_the_key_that_it_was_opened_under(tmp_path, changer):
    files = {end: tmp_path / end for end in ("listener", "dialler")}
    create_key_file(files["listener"])
    shutil.copy(files["listener"], files["dialler"])

    async def main():
        async with (
            quiet_peer(key_file=files["listener"]) as peer,
            connect([peer.address], key_file=files["dialler"]) as node,
        ):
            transport = (peer.endpoint if changer == "listener" else node).sessions.transport
            assert await node.request(peer.name, "keys", None, patience=30)
            *_, (_, keys) = (step_key_file(files[changer]) for _ in range(3))
            await until(lambda: transport.keys == keys)
            with pytest.raises(UnreachableError):
                await node.request(peer.name, "keys", None, patience=0.5)

    uvloop.run(main())


def test_a_half_copied_key_file_changes_nothing(tmp_path):
    create_key_file(path := tmp_path / "key")
    good, events = shutil.copy(path, tmp_path / "good"), []

    async def main():
        log = EventLog(lambda _, event, __: events.append(event))
        async with Peer(Shard(), "127.0.0.1:0", key_file=path, log=log) as peer:
            path.write_text(path.read_text()[:30])
            await until(lambda: "still using the key as it was" in events)
            async with connect([peer.address], key_file=good) as node:
                assert node.entry == peer.name

    uvloop.run(main())
