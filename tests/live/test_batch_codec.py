import random

import msgpack
import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.add import codec
from p2pmatch.jobs.add.codec import pack_batch, unpack_batch
from tests.live.data import content, numbered
from tests.match.cases import random_case


def numbers(*values):
    return [bytes(values)]


def strings(*texts):
    return [numbers(*map(len, texts)), b"".join(texts)]


COLUMN = [numbers(1), strings(b"", b"v")]
SOUND = {
    "ids": strings(b"a", b"b"),
    "rows": numbers(0),
    "cells": {"x": COLUMN},
    "source": numbers(0),
    "target": numbers(1),
}


def written(**changes):
    ids, rows, cells, source, target = (SOUND | changes).values()
    return msgpack.packb([ids, rows, cells, source, target, {}])


def test_a_segment_arrives_as_it_left():
    for segment in (numbered(0, 300), *(random_case(seed).whole().merged for seed in range(20))):
        arrived = unpack_batch(pack_batch(segment))
        assert arrived.digest == segment.digest
        assert content(Shard((arrived,))) == content(Shard((segment,)))


def test_order_and_repeats_are_mended():
    untidy = written(
        ids=strings(b"b", b"a", b"a"),
        rows=numbers(2),
        source=[b"\1\2", b"\0\0"],
        target=numbers(0, 0),
    )
    segment = unpack_batch(untidy)
    assert segment.digest == unpack_batch(written()).digest
    assert content(Shard((segment,))) == ([("a", {"x": "v"})], [("a", "b", {})])


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"ids": None}, "Expected `array`"),
        ({"ids": strings(b"a", b"")}, "id is empty"),
        ({"ids": strings(b"\xc3", b"\xa9")}, "not UTF-8"),
        ({"ids": [numbers(1, 9), b"ab"]}, "does not fit"),
        (
            {
                "ids": [
                    [bytes([byte]) for byte in (1_000_001).to_bytes(3, "little")],
                    b"a" * 1_000_001,
                ]
            },
            "longer than",
        ),
        ({"rows": numbers(2)}, "does not hold"),
        ({"rows": []}, "width"),
        ({"rows": [b"\0"] * 5}, "length <= 4"),
        ({"rows": [b"a", b""]}, "cut short"),
        ({"target": numbers()}, "lacks an end"),
        ({"cells": {"x": [numbers(1, 1), COLUMN[1]]}}, "as long as"),
        ({"cells": {"x": [numbers(2), COLUMN[1]]}}, "does not hold"),
        ({"cells": {"id": COLUMN}}, "name of an attribute"),
        ({"cells": {"X": COLUMN}}, "name of an attribute"),
        ({"cells": {7: COLUMN}}, "Expected `str`"),
        ({"cells": {str(name): COLUMN for name in range(2001)}}, "2,000"),
    ],
)
def test_a_malformed_batch_is_refused(changes, complaint):
    with pytest.raises(InputError, match=complaint):
        unpack_batch(written(**changes))


def test_garbled_bytes_give_a_refusal_or_a_sound_segment():
    rng, sound, refusals = random.Random(1), pack_batch(numbered(0, 3)), 0
    for _ in range(600):
        garbled = bytearray(sound)
        garbled[rng.randrange(len(sound))] = rng.choice([0, 1, 2, 0xC3, rng.randrange(256)])
        try:
            segment = unpack_batch(bytes(garbled))
        except InputError:
            refusals += 1
        else:
            assert unpack_batch(pack_batch(segment)).digest == segment.digest
    assert 300 < refusals < 600


def test_a_batch_past_the_limit_is_refused_by_its_sender(monkeypatch):
    monkeypatch.setattr(codec, "LARGEST_BATCH", 100)
    with pytest.raises(InputError, match="p2pmatch split"):
        pack_batch(numbered(0, 50))
