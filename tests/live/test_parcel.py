import random

import msgpack
import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.add import codec as parcel
from p2pmatch.jobs.add.codec import pack_parcel, unpack_parcel
from tests.live.data import content, numbered
from tests.match.cases import random_case


def numbers(*values):
    return [1, bytes(values)]


def strings(*texts):
    return [numbers(*map(len, texts)), b"".join(texts)]


COLUMN = [numbers(1), strings(b"", b"v")]
SOUND = {
    "version": 1,
    "ids": strings(b"a", b"b"),
    "rows": numbers(0),
    "cells": {"x": COLUMN},
    "source": numbers(0),
    "target": numbers(1),
}


def written(**changes):
    version, ids, rows, cells, source, target = (SOUND | changes).values()
    return msgpack.packb([version, ids, [rows, cells], [source, target, {}]])


def test_a_segment_arrives_as_it_left():
    for segment in (numbered(0, 300), *(random_case(seed).whole().merged for seed in range(20))):
        arrived = unpack_parcel(pack_parcel(segment))
        assert arrived.digest == segment.digest
        assert content(Shard((arrived,))) == content(Shard((segment,)))


def test_order_and_repeats_are_mended():
    untidy = written(
        ids=strings(b"b", b"a", b"a"),
        rows=numbers(2),
        source=[2, b"\1\0\2\0"],
        target=numbers(0, 0),
    )
    segment = unpack_parcel(untidy)
    assert segment.digest == unpack_parcel(written()).digest
    assert content(Shard((segment,))) == ([("a", {"x": "v"})], [("a", "b", {})])


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"version": 2}, "version 2"),
        ({"ids": strings(b"a", b"")}, "id is empty"),
        ({"ids": strings(b"\xc3", b"\xa9")}, "not UTF-8"),
        ({"ids": [numbers(1, 9), b"ab"]}, "does not fit"),
        ({"ids": [[4, (1_000_001).to_bytes(4, "little")], b"a" * 1_000_001]}, "longer than"),
        ({"rows": numbers(2)}, "does not hold"),
        ({"rows": [3, b"abc"]}, "width"),
        ({"rows": [2, b"a"]}, "cut short"),
        ({"target": numbers()}, "lacks an end"),
        ({"cells": {"x": [numbers(1, 1), COLUMN[1]]}}, "as long as"),
        ({"cells": {"x": [numbers(2), COLUMN[1]]}}, "does not hold"),
        ({"cells": {"id": COLUMN}}, "name of an attribute"),
        ({"cells": {"X": COLUMN}}, "name of an attribute"),
        ({"cells": {7: COLUMN}}, "name of an attribute"),
        ({"cells": {str(name): COLUMN for name in range(2001)}}, "2,000"),
    ],
)
def test_a_malformed_batch_is_refused(changes, complaint):
    with pytest.raises(InputError, match=complaint):
        unpack_parcel(written(**changes))


def test_garbled_bytes_give_a_refusal_or_a_sound_segment():
    rng, sound, refusals = random.Random(1), pack_parcel(numbered(0, 3)), 0
    for _ in range(600):
        garbled = bytearray(sound)
        garbled[rng.randrange(len(sound))] = rng.choice([0, 1, 2, 0xC3, rng.randrange(256)])
        try:
            segment = unpack_parcel(bytes(garbled))
        except InputError:
            refusals += 1
        else:
            assert unpack_parcel(pack_parcel(segment)).digest == segment.digest
    assert 300 < refusals < 600


def test_a_batch_past_the_limit_is_refused_by_its_sender(monkeypatch):
    monkeypatch.setattr(parcel, "LARGEST_PARCEL", 100)
    with pytest.raises(InputError, match="p2pmatch split"):
        pack_parcel(numbered(0, 50))
