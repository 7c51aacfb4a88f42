"""What only real sockets can show. All of it stays on loopback."""

import asyncio
import json
import os
import socket
import threading
from contextlib import asynccontextmanager, suppress
from random import Random

import pytest
import uvloop
import zmq
import zmq.asyncio

from p2pmatch.errors import InputError, NetworkError
from p2pmatch.network import contact, wire
from p2pmatch.network.endpoint import Meter, UnreachableError
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.client import connect
from p2pmatch.network.zmq.keys import NetworkKey, create_key_file, read_key_file
from tests.fleet import free_address
from tests.network.rigs import Waiter, echo, quiet_peer, until


@pytest.fixture
def key_file(tmp_path):
    create_key_file(tmp_path / "key")
    return tmp_path / "key"


class Forwarder:
    """A port forward that keeps what passes, and can break or stall its connections."""

    def __init__(self, target):
        self.target, self.address = Address.parse(target), free_address()
        self.seen = bytearray()
        self._writers, self._stalled = [], set()

    @asynccontextmanager
    async def running(self):
        async with await asyncio.start_server(self._forward, *Address.parse(self.address)):
            try:
                yield self
            finally:
                self.reset()

    def reset(self):
        for writer in self._writers:
            writer.close()

    def stall(self):
        self._stalled.update(self._writers)

    async def _forward(self, reader, writer):
        with suppress(OSError, asyncio.CancelledError):
            self._writers.append(writer)
            far_reader, far_writer = await asyncio.open_connection(*self.target)
            self._writers.append(far_writer)
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))
        writer.close()

    async def _copy(self, reader, writer):
        while (data := await reader.read(1 << 16)) and not writer.is_closing():
            if writer not in self._stalled:
                self.seen += data
                writer.write(data)
        writer.close()


@asynccontextmanager
async def forwarded_peer(key_file):
    listen = free_address()
    async with Forwarder(listen).running() as forward:
        peer = quiet_peer(listen, name="far", advertise=forward.address, key_file=key_file)
        async with peer:
            peer.endpoint.serve("ask", echo)
            yield peer, forward


@pytest.mark.parametrize("keyed", [True, False])
def test_the_meter_agrees_with_the_socket_and_a_key_hides_the_data(key_file, keyed):
    key_file = key_file if keyed else None

    async def main():
        async with forwarded_peer(key_file) as (_, forward):
            seeds = [str(forward.target)]
            async with connect(seeds, key_file=key_file) as origin:
                origin.sessions.by_name["far"].close()
                meter = Meter()
                for body in (None, "a secret", *(Random(0).randbytes(n) for n in (300, 300_000))):
                    await origin.request("far", "ask", body, patience=30, meter=meter)
                    # An acknowledgement may still be on its way.
                    assert meter.bytes == pytest.approx(len(forward.seen), rel=0.001, abs=4)
                assert (b"a secret" in forward.seen) != keyed

    uvloop.run(main())


@pytest.mark.parametrize("fault", ["reset", "stall"])
def test_a_broken_connection_loses_no_reply_and_repeats_no_request(key_file, fault):
    async def main():
        async with (
            forwarded_peer(key_file) as (peer, forward),
            connect([peer.address], key_file=key_file) as origin,
        ):
            peer.endpoint.serve("wait", waiter := Waiter())
            asking = asyncio.create_task(origin.request("far", "wait", 7, patience=60))
            await until(lambda: waiter.started)
            getattr(forward, fault)()
            waiter.release.set()
            assert await asking == 7
            assert waiter.started == 1

    uvloop.run(main())


def test_knowing_the_listeners_public_key_is_not_enough(key_file, monkeypatch):
    async def main():
        async with quiet_peer(key_file=key_file) as peer:
            rightful = NetworkKey.caller.fget(read_key_file(key_file)[0])
            stranger = NetworkKey.caller.fget(NetworkKey(bytes(32)))
            chosen = lambda key: rightful if key is peer._keys[0] else stranger  # noqa: E731
            monkeypatch.setattr(NetworkKey, "caller", property(chosen))
            with pytest.raises(NetworkError, match="wrong key"):
                async with connect([peer.address], key_file=key_file):
                    pass

    uvloop.run(main())


def test_a_file_with_two_secrets_reaches_peers_of_either(key_file, tmp_path):
    create_key_file(tmp_path / "new")
    both = json.loads(key_file.read_text())
    both["secrets"] += json.loads((tmp_path / "new").read_text())["secrets"]
    (tmp_path / "both").write_text(json.dumps(both))

    async def main():
        for path in (key_file, tmp_path / "new"):
            async with (
                quiet_peer(key_file=path) as peer,
                connect([peer.address], key_file=tmp_path / "both") as origin,
            ):
                assert origin.members()[0].address == peer.address

    uvloop.run(main())


def test_a_key_is_refused_by_a_network_that_has_none(key_file):
    async def main():
        async with quiet_peer() as peer:
            with pytest.raises(NetworkError, match="has none"):
                async with connect([peer.address], key_file=key_file):
                    pass

    uvloop.run(main())


def test_another_version_is_told_so(monkeypatch):
    async def main():
        async with quiet_peer() as peer:
            monkeypatch.setattr(contact, "VERSION", wire.VERSION + 1)
            with pytest.raises(NetworkError, match="speaks version 2 of the protocol"):
                async with connect([peer.address]):
                    pass

    uvloop.run(main())


def test_junk_on_the_port_harms_nobody():
    async def main():
        async with quiet_peer(name="p") as peer, connect([peer.address]) as origin:
            peer.endpoint.serve("ask", echo)
            with zmq.asyncio.Context() as context, context.socket(zmq.DEALER) as dealer:
                dealer.linger = 0
                dealer.connect(f"tcp://{peer.address}")
                for parts in ([b""], [b"\xc1"], [b"a", b"b"], [wire.encode(wire.Ack(9, b"", 1))]):
                    await dealer.send_multipart(parts)
                assert wire.decode(await dealer.recv()) == wire.Reset(0)
                await dealer.send(bytes(1 << 20))
                _, writer = await asyncio.open_connection(*Address.parse(peer.address))
                writer.write(b"GET / HTTP/1.1\r\n\r\n" * 50)
                assert await origin.request("p", "ask", 1, patience=30) == 1
                writer.close()

    uvloop.run(main())


def test_a_forward_to_nothing_is_unreachable_and_not_a_wrong_key(key_file):
    async def main():
        async with Forwarder(free_address()).running() as forward:
            with pytest.raises(UnreachableError, match="no peer answers on that port"):
                async with connect([forward.address], key_file=key_file):
                    pass

    uvloop.run(main())


def test_a_port_that_never_speaks_ends_at_the_timeout():
    async def main(address):
        async with connect([address], timeout=0.3):
            pass

    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        with pytest.raises(UnreachableError, match=f"no answer from {address}"):
            uvloop.run(main(address))


@pytest.mark.parametrize("host", ["[::1]", "localhost"])
def test_ipv6_and_host_names(host):
    if host == "[::1]":
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("needs IPv6 on loopback")

    async def main():
        async with (
            quiet_peer(f"{host}:0") as peer,
            connect([free_address(), peer.address]) as origin,
        ):
            assert origin.members()[0].address.startswith(f"{host}:")

    uvloop.run(main())


def test_a_peer_answers_while_it_computes():
    async def main():
        async with quiet_peer(name="p") as peer, connect([peer.address]) as origin:
            finish = threading.Event()
            peer.endpoint.serve("long", lambda _: peer.endpoint.compute(lambda: finish.wait(60)))
            peer.endpoint.serve("short", lambda _: peer.endpoint.compute(finish.set))
            asks = [origin.request("p", kind, None, patience=30) for kind in ("long", "short")]
            assert await asyncio.gather(*asks) == [True, None]

    uvloop.run(main())


def test_visits_leave_no_sessions_or_descriptors(key_file):
    async def main():
        async with quiet_peer(key_file=key_file) as peer:

            async def visit():
                async with connect([peer.address], key_file=key_file):
                    pass
                await until(lambda: not peer.endpoint.sessions.contacts)

            await visit()
            before = len(os.listdir("/dev/fd"))  # noqa: PTH208
            for _ in range(10):
                await visit()
            await until(lambda: len(os.listdir("/dev/fd")) <= before)  # noqa: PTH208

    uvloop.run(main())


@pytest.mark.parametrize("text", ["", "7000", "host", "host:0", "h:65536", "::1:7000", "a;b:1"])
def test_a_malformed_address_is_named(text):
    with pytest.raises(InputError, match="--join needs HOST:PORT"):
        Address.parse(text)


@pytest.mark.parametrize("listen", ["0.0.0.0:7000", "*:7000", "[::]:7000"])
def test_listening_beyond_loopback_needs_a_key_or_consent(listen, key_file):
    with pytest.raises(InputError, match="--insecure"):
        quiet_peer(listen)
    quiet_peer(listen, insecure=True)
    quiet_peer(listen, key_file=key_file)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "not a key file"),
        ("[1]", "not a key file"),
        ('{"format": "p2pmatch key", "version": 1, "secrets": ["00"]}', "not a key file"),
        ('{"format": "p2pmatch key", "version": 2}', "upgrade"),
    ],
)
def test_a_bad_key_file_is_named(tmp_path, text, words):
    (tmp_path / "key").write_text(text)
    with pytest.raises(InputError, match=words):
        read_key_file(tmp_path / "key")
