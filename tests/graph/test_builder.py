from random import Random

import numpy as np
import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph import builder, numbering
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from tests.graph.content import edges, rows

TEXTS = ["007", "7", "NA", "é", "e\u0301", "a\nb", "\n", "\0", " ", "😀", "x" * 3000]


def draw(random):
    ids = TEXTS + [f"n{n}" for n in range(20)]

    def cells():
        return {name: random.choice(["", *TEXTS]) for name in random.sample("abc", 2)}

    return [(random.choices(ids, k=random.choice([1, 2])), cells()) for _ in range(80)]


def build(records):
    made = SegmentBuilder()
    for ends, cells in records:
        add = made.add_rows if len(ends) == 1 else made.add_edges
        add(*([end] for end in ends), {name: [cell] for name, cell in cells.items()})
    return made.build()


@pytest.mark.parametrize("seed", range(5))
def test_a_segment_holds_each_distinct_record_once_in_one_order(seed):
    random = Random(seed)
    records = draw(random)
    segment = build(records)
    held = rows(Shard((segment,))) + edges(Shard((segment,)))
    wanted = {(*ends, frozenset(p for p in cells.items() if p[1])) for ends, cells in records}
    assert len(held) == len(wanted)
    assert {(*ends, frozenset(cells.items())) for *ends, cells in held} == wanted
    assert build(random.sample(records * 2, 2 * len(records))).digest == segment.digest
    assert Shard((build(records[:50]), build(records[30:]))).merged.digest == segment.digest
    for column in segment.node_columns.values():
        assert column.values.tolist() == sorted({"", *column.values.tolist()})


def test_adjacency_runs_both_ways():
    segment = build(draw(Random(9)))
    for node in range(segment.node_count):
        leaving = range(*segment.out_starts[node : node + 2])
        entering = segment.in_edges[slice(*segment.in_starts[node : node + 2])]
        assert list(leaving) == np.flatnonzero(segment.source == node).tolist()
        assert entering.tolist() == np.flatnonzero(segment.target == node).tolist()


def test_an_empty_builder_makes_an_empty_segment():
    made = SegmentBuilder()
    made.add_rows([], {"a": []})
    segment = made.build()
    assert (segment.node_count, segment.edge_count, dict(segment.node_columns)) == (0, 0, {})


@pytest.mark.parametrize(("count", "hashes"), [(40_000, None), (300, 7)])
def test_numbering_is_one_to_one_even_when_hashes_collide(monkeypatch, count, hashes):
    if hashes:
        real = numbering._hash
        monkeypatch.setattr(numbering, "_hash", lambda batch: real(batch) % hashes)
    random, table, seen = Random(1), numbering.Numbering(), {}
    for size in (3, count // 10, count, count):
        texts = [str(random.randrange(count)) for _ in range(size)]
        for text, code in zip(texts, table.encode(texts).tolist(), strict=True):
            assert seen.setdefault(text, code) == code
    assert list(table.held()) == sorted(seen, key=seen.get)


def test_ids_with_one_key_are_refused_not_merged(monkeypatch):
    monkeypatch.setattr(builder, "keys_of", lambda ids: np.zeros(len(ids), np.uint64))
    with pytest.raises(InputError, match="same 64-bit key"):
        build([(["a", "b"], {})])
