import asyncio

import pytest

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.debug.network import view_network
from p2pmatch.debug.why_not_job import WHY_NOT
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.sim import Conditions, Network, simulate
from tests.debug.office import office


def on_three_peers(act):
    async def main():
        async with Network(1, Conditions(latency=0.02)) as network:
            await network.start([office()] * 3)
            return await act(network, await network.originator())

    return simulate(main())


def test_links_jobs_and_sizes_are_what_the_simulator_knows():
    async def act(network, endpoint):
        await asyncio.sleep(200)
        async with Job(endpoint, WHY_NOT, {}, Control()) as job:
            await job.open_on("p1")
            return await view_network(endpoint), dict(network.bytes)

    view, carried = on_three_peers(act)
    assert (view.disagreements, view.suspicions) == ((), ())
    assert [[job.kind for job in peer.jobs] for peer in view.peers] == [[], ["why-not"], []]
    for peer in view.peers:
        assert (peer.state, peer.answered, peer.nodes, peer.edges) == ("alive", True, 5, 3)
        assert len(peer.links) == 2
        for link in peer.links:
            assert link.round_trip == pytest.approx(0.04, abs=0.01)
            # The simulator also counts handshakes.
            assert link.sent == pytest.approx(carried[peer.name, link.to], abs=1200)
            assert link.received == pytest.approx(carried[link.to, peer.name], abs=1200)
            assert link.sent > 5000


def test_a_partition_shows_as_disagreement_and_its_end_as_recovery():
    async def act(network, endpoint):
        for peer in ("p0", "p1"):
            network.cut(peer, "p2")
        await asyncio.sleep(60)
        during = await view_network(endpoint)
        network.heal()
        await network.settle()
        return during, await view_network(endpoint)

    during, after = on_three_peers(act)
    views = {each.about: each.views for each in during.disagreements}
    assert views["p2"] == {"dead": ("p0", "p1"), "alive": ("p2",)}
    assert {(s.by == "p2", s.about == "p2") for s in during.suspicions} == {
        (True, False),
        (False, True),
    }
    assert all(20 < suspicion.age < 56 for suspicion in during.suspicions)
    assert not after.disagreements
    assert "alive" in [suspicion.state for suspicion in after.suspicions if suspicion.about == "p2"]


def test_a_silent_peer_costs_only_the_patience_and_a_dead_one_less():
    async def act(network, endpoint):
        network.crash("p2", silently=True)
        clock, taken = asyncio.get_running_loop().time, []
        for pause in (0, 60):
            await asyncio.sleep(pause)
            began = clock()
            taken.append(((await view_network(endpoint)).peers[2], clock() - began))
        return taken

    (silent, waited), (dead, waited_less) = on_three_peers(act)
    assert (silent.answered, silent.nodes, dead.state) == (False, 5, "dead")
    assert "no answer" in silent.problem
    assert waited_less < 1 < waited < 4.5


def test_one_process_is_a_network_of_one():
    async def main():
        async with local_endpoint(office()) as endpoint:
            return await view_network(endpoint)

    (peer,) = asyncio.run(main()).peers
    assert (peer.name, peer.answered, peer.nodes, peer.links) == ("local", True, 5, ())
