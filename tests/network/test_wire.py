import asyncio
import tracemalloc
import zlib
from random import Random

import msgpack
import pytest

from p2pmatch.network import bodies, wire
from p2pmatch.network.endpoint import Meter, RefusedError
from p2pmatch.network.wire import Ack, Chunk, Data, Envelope, Ping, Relayed, Reset, WireError
from p2pmatch.sim import simulate
from tests.network.rigs import Waiter, echoing_network

FRAMES = [
    Data(0, 0, [Chunk(5, 0, b"\x01")], False),
    Data(300, 7, [Chunk(0, 3, b"abc", True, True), Chunk(2, 1, b"")], True),
    Ack(1, b"\x06", 2),
    Ping(0, 1, False),
    Relayed(("a",), ("p1", "p0"), 3, wire.encode(Ping(0, 1, True))),
    Envelope(wire.VERSION, 5, 0, "a", "a:1", 9, "", wire.encode(Ping(0, 1, False))),
    Reset(77),
    wire.WrongVersion(2),
]
ODD_VALUES = [None, True, -1, 0, 1, 2**64 - 1, 1.5, "", "p0", b"", b"\x90", [], [[]], ["p0"], {}]


def mutated(random, frame):
    """Damage the bytes, or swap one item for another that still decodes."""
    if random.random() < 0.5:
        items = msgpack.unpackb(frame, strict_map_key=False)
        items[random.randrange(len(items))] = random.choice(ODD_VALUES)
        return msgpack.packb(items)
    data = bytearray(frame)
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(data) + 1)
        data[at : at + random.randrange(3)] = random.randbytes(random.randrange(3))
    return bytes(data)


@pytest.mark.parametrize("frame", FRAMES, ids=lambda frame: type(frame).__name__)
def test_frames_survive_encoding(frame):
    assert wire.decode(wire.encode(frame)) == frame


def test_data_frames_and_the_version_handshake_keep_their_bytes():
    assert wire.encode(FRAMES[0]) == bytes.fromhex("9500001400c40101")
    assert wire.encode(wire.WrongVersion(1)) == bytes.fromhex("92fe01")
    assert wire.encode(FRAMES[5]).startswith(bytes.fromhex("99ff02"))


def test_fuzzed_frames_and_bodies_decode_or_raise_wire_errors():
    random, decoded = Random(1), 0
    body = bodies.pack([1, {"a": [b"xyz"] * 30, 2: "text"}])
    for _ in range(20_000):
        try:
            frame = wire.decode(mutated(random, wire.encode(random.choice(FRAMES))))
            assert wire.decode(wire.encode(frame)) == frame
            decoded += 1
        except WireError:
            pass
        damaged = mutated(random, body)
        for data, deflated in ((damaged, False), (damaged, True)):
            try:
                bodies.unpack(data, deflated)
            except WireError:
                continue
    assert 1000 < decoded < 19_000


@pytest.mark.parametrize(
    "data",
    [
        b"\xdd" + (3_000_000).to_bytes(4) + b"\x80" * 3_000_000,
        (b"\xdd" + (1 << 20).to_bytes(4)) * 900 + bytes(1 << 20),
        b"\x91" * 100_000,
    ],
    ids=["empty maps", "lists that claim to be long", "nesting"],
)
def test_a_body_cannot_take_much_more_memory_than_the_limit(data):
    tracemalloc.start()
    try:
        with pytest.raises(WireError):
            bodies.unpack(data)
        assert tracemalloc.get_traced_memory()[1] < 2 * bodies.MAX_BODY
    finally:
        tracemalloc.stop()


def test_inflation_is_bounded():
    bomb = zlib.compress(msgpack.packb(bytes(bodies.MAX_BODY)), 1, -15)
    with pytest.raises(WireError, match="past the limit"):
        bodies.unpack(bomb, deflated=True)


def test_bodies_are_deflated_only_where_that_pays():
    for size in (200, 200_000):
        noise, text = Random(0).randbytes(size), b"abcd" * size
        assert bodies.deflate(noise) == (noise, False)
        assert len(bodies.deflate(text)[0]) < size / 5


def test_a_prompt_pair_is_two_frames_with_small_headers():
    async def main():
        async with echoing_network(1) as network:
            origin, meter = await network.originator(), Meter()
            for _ in range(1000):
                await origin.request("p0", "ask", None, patience=5, meter=meter)
            return meter

    meter = simulate(main())
    assert meter.messages == 2000
    assert meter.bytes <= 2000 * (35 + 11)


def test_a_fuzzing_caller_harms_no_other_request():
    async def main():
        async with echoing_network(2) as network:
            network.peers["p0"].node.serve("wait", waiter := Waiter())
            origin = await network.originator()
            waiting = asyncio.create_task(origin.request("p0", "wait", "safe", patience=5))
            random = Random(2)
            for _ in range(150):
                fuzzer = await network.originator(device="fuzzer")
                (link, *_) = fuzzer.sessions.links
                await fuzzer.request("p0", "ask", None, patience=5)
                for _ in range(20):
                    frame = random.choice([*FRAMES, FRAMES[0]._replace(sequence=2)])
                    link.send(mutated(random, wire.encode(frame)))
                await asyncio.sleep(0.01)
                fuzzer.close()
            for kind in ("news", "sync", "probe", "forget", "who", "open", "ask"):
                for body in (*ODD_VALUES, ["p1", [["p1", 9, 9, 9, "", b""]]], ["p1", {"p0": [""]}]):
                    try:
                        await origin.request("p0", kind, body, patience=5)
                    except RefusedError as refusal:
                        assert str(refusal)
            waiter.release.set()
            assert await waiting == "safe"
            # A frame that is sound but for its version lists its sender, as such a peer's would.
            members = network.peers["p0"].node.members()
            assert {m.name: m.state for m in members if not m.speaks} == {
                "p0": "alive",
                "p1": "alive",
            }
            assert any(event["event"] == "dropped a frame" for event in network.events)

    simulate(main())
