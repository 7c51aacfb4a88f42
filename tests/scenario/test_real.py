"""Scenarios and `match` itself, with real peer processes."""

import asyncio
import json
import os
import signal
import subprocess
from pathlib import Path

import pytest
import uvloop

from p2pmatch.errors import P2PMatchError
from p2pmatch.scenario.namespaces import NamespaceTestbed
from p2pmatch.scenario.proxy import ProxiedTestbed
from p2pmatch.scenario.script import Scenario
from p2pmatch.sim import ORIGINATOR
from tests.fleet import PROGRAM, wait_until
from tests.scenario.test_files import SHIPPED, SMALL, failures


def require_namespaces():
    async def probe():
        async with NamespaceTestbed():
            pass

    try:
        asyncio.run(probe())
    except P2PMatchError as error:
        pytest.skip(str(error))


def test_a_replica_stands_in_for_a_killed_process():
    assert failures(Scenario.load(SHIPPED / "death-with-replica.toml").run("processes")) == []


def test_a_chain_is_relayed_and_its_cut_links_carry_nothing():
    report = Scenario.load(SHIPPED / "chain.toml").run("processes")
    assert failures(report) == []
    chain = [ORIGINATOR, "gate", "valley", "ridge", "summit"]
    for (a, b), size in report.links.items():
        # A frame or two may have been on their way when the links were cut.
        assert (size > 2000) == (abs(chain.index(a) - chain.index(b)) == 1), (a, b)


def test_namespaces_lose_real_packets_and_leave_nothing_behind():
    require_namespaces()
    home, descriptors = Path("/proc/thread-self/ns/net"), Path("/proc/self/fd")
    before = home.readlink(), len(list(descriptors.iterdir()))
    scenario = Scenario("lossy", fleet={"peers": 2}, data=SMALL, links={"loss": "3%"})
    scenario.add_query(name="both", expect={"recall": 1})
    scenario.add_event(after="both", shape="p1", loss="100%")
    scenario.add_query(patience=1, expect={"status": "peers-missing", "missing": ["p1"]})
    assert failures(scenario.run("namespaces")) == []
    assert home.readlink() == before[0]
    assert len(list(descriptors.iterdir())) <= before[1]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_peer_outlives_an_interrupted_scenario(tmp_path, how):
    (tmp_path / "long.toml").write_text('version = 1\nfleet.peers = 1\n[[query]]\nat = "1h"\n')
    command = [*PROGRAM, "scenario", tmp_path / "long.toml", "--backend", "processes"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as run:
        try:
            children = Path(f"/proc/{run.pid}/task/{run.pid}/children")
            peer = Path("/proc", wait_until(children.read_text, "a peer").strip())
            wait_until(lambda: b"--listen" in (peer / "cmdline").read_bytes(), "it to start")
            run.send_signal(how)
            assert "Traceback" not in run.communicate(timeout=60)[1]
        finally:
            run.kill()
    wait_until(lambda: not (peer / "exe").exists(), "the peer to end")
    if how != signal.SIGKILL:
        assert run.returncode == 130
        assert [path.name for path in tmp_path.iterdir()] == ["long.toml"]


def test_the_match_command_on_a_testbed_that_outlives_its_scenario(tmp_path):
    scenario = Scenario("death", fleet={"peers": 2}, data=SMALL, links={"latency": "10ms"})
    scenario.add_query(name="q", patience=2, expect={"status": "peers-missing", "missing": ["p1"]})
    scenario.add_event(during="q", crash="p1")
    data = scenario.make_data()
    (tmp_path / "query.json").write_text(json.dumps(data.patterns["pattern-1"]))

    async def match(bed, *flags, interrupt=False):
        where = ["--join", bed.peers["p0"].address, "--key", str(bed.key_file)]
        command = [*PROGRAM, "match", str(tmp_path / "query.json"), "--json", *where, *flags]
        bed.bytes.clear()
        run = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
        # Dialling the second peer shows that it has the directory, and so has begun the query.
        while interrupt and not bed.bytes[ORIGINATOR, "p1"] and run.returncode is None:
            await asyncio.sleep(0.05)
        if interrupt:
            run.send_signal(signal.SIGINT)
        result = json.loads((await run.communicate())[0])
        return run.returncode, result["status"], result["peers"]["missing"], result.get("floor")

    async def main():
        async with asyncio.timeout(200), ProxiedTestbed(0, scenario.conditions) as bed:
            assert failures(await scenario.play(bed, data)) == []
            await bed.restart("p1", new_address=True)
            await bed.settle()
            bed.shape(ORIGINATOR, latency=0.2)
            code, status, _, floor = await match(bed, "--patience", "60", interrupt=True)
            assert (code, status) == (3, "stopped") and floor >= 0
            bed.shape(latency=0)
            bed.cut("p1", ORIGINATOR, one_way=True)
            assert await match(bed) == (0, "proven", [], None)
            assert not bed.bytes["p1", ORIGINATOR]
            bed.freeze("p1")
            assert await match(bed, "--patience", "1") == (3, "peers-missing", ["p1"], None)
            bed.thaw("p1")
            await bed.settle()
            await bed.leave("p1")
            assert await match(bed) == (3, "peers-missing", ["p1"], None)

    uvloop.run(main())
