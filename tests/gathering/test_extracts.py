"""Extracts keep what a job reads and nothing else, and their union is the graph's."""

from random import Random

import numpy as np
import pytest

from p2pmatch.arrays import shortened
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.gathering.aliases import keys_of_aliases
from p2pmatch.jobs.gathering.extract import OTHERS, Extract, merge
from p2pmatch.jobs.gathering.model import Selection

BITS = 40
CELLS = ["", "a", "A", " a", "b|c", "é\n\0", "7"]


def segment(rows, edges):
    builder = SegmentBuilder()
    builder.add_rows([r[0] for r in rows], {"k": [r[1] for r in rows], "x": [r[2] for r in rows]})
    sources, targets, kinds, others = zip(*edges, strict=True) if edges else [[]] * 4
    builder.add_edges(sources, targets, {"k": kinds, "x": others})
    return builder.build()


def gathered(segments, selection):
    packed = [Extract.of(each, selection, BITS).pack(BITS) for each in segments]
    return merge([Extract.unpack(each, BITS, 1 << 20) for each in packed], b"")


def key(name):
    return int(shortened(keys_of([name]), BITS)[0])


@pytest.mark.parametrize("seed", range(20))
def test_the_union_of_extracts_is_the_selected_part_of_the_graph(seed):
    random = Random(seed)
    ids = [f"n{number}" for number in range(random.randint(1, 12))]
    rows = [(random.choice(ids), *random.choices(CELLS, k=2)) for _ in range(seed)]
    edges = [(*random.choices(ids, k=2), *random.choices(CELLS, k=2)) for _ in range(3 * seed)]
    parts = [[random.sample(t, len(t) // 2) for t in (rows, edges)] for _ in range(3)]
    parts[0][1] += [(b, a, *cells) for a, b, *cells in parts[0][1]]
    rows, edges = ([line for part in parts for line in part[table]] for table in (0, 1))
    segments = [segment(*part) for part in [*parts, ([], [])]]

    whole = gathered(segments, Selection(("k",), ("k",)))
    keys = whole.keys.tolist()
    assert keys == sorted({key(r[0]) for r in rows} | {key(n) for e in edges for n in e[:2]})
    assert np.array_equal(keys_of_aliases(whole.ids.tolist()), whole.keys)
    held = [(keys[node], whole.row(at).get("k")) for at, node in enumerate(whole.row_node)]
    assert sorted(each for each in held if each[1]) == sorted(
        {(key(n), k) for n, k, _ in rows if k}
    )
    ends = enumerate(zip(whole.source, whole.target, strict=True))
    held = [(keys[a], keys[b], whole.edge(at).get("k", "")) for at, (a, b) in ends]
    assert sorted(held) == sorted({(key(a), key(b), k) for a, b, k, _ in edges})
    assert "x" not in {*whole.node_columns, *whole.edge_columns}

    apart = gathered(segments, Selection(edges=("k",), parallel=True))
    assert apart.edge_count == len(set(edges))
    assert set(apart.edge_columns) <= {"k", OTHERS}


def test_words_that_only_name_things_stay_behind():
    names = [(f"n{i}", f"person {i}x", "shared" if i < 9 else f"phone {i}x") for i in range(300)]
    amounts = [(f"n{i}", "n0", f"{i}.5", "") for i in range(300)]
    whole = gathered([segment(names, amounts)], Selection(recurring=True))
    assert list(whole.node_columns) == ["x"]
    assert whole.node_columns["x"].values.tolist() == ["", " ", "shared"]
    assert len(whole.edge_columns["k"].values) == 301


def test_cells_that_inflate_past_the_limit_are_refused():
    packed = Extract.of(segment([("n", "a" * 9999, "")], []), Selection(("k",)), BITS).pack(BITS)
    with pytest.raises(MemoryError):
        Extract.unpack(packed, BITS, 5000)
