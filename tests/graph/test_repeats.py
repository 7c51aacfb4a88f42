"""Identical edges: merged with a warning, or told apart."""

from collections import Counter
from random import Random

import pytest

from p2pmatch.graph.writer import write_folder
from tests.graph.content import edges, read, save
from tests.shared import public_data


@pytest.mark.parametrize("undirected", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_repeats_are_counted_within_each_file(tmp_path, seed, undirected):
    random, paths, wanted, merged = Random(seed), [], set(), 0
    for name in "ab":
        lines = [tuple(random.choices("123", k=3)) for _ in range(random.choice([20, 400]))]
        text = "source,target,w\n" + "".join(",".join(line) + "\n" for line in lines)
        paths.append(save(tmp_path, f"{name}.csv", text))
        merged += len(lines) - len(set(lines))
        wanted |= {(*line, n + 1) for line, count in Counter(lines).items() for n in range(count)}
    wanted |= {(b, a, w, n) for a, b, w, n in wanted if undirected}
    read(*paths, undirected=undirected, messages=(messages := []))
    assert [f"merged {merged} identical edges" in message for message in messages] == [True]
    kept = read(*paths, undirected=undirected, keep_repeats=True)
    assert sorted((a, b, c["w"], int(c["repeat"])) for a, b, c in edges(kept)) == sorted(wanted)
    write_folder(kept.merged, tmp_path / "out")
    assert read(tmp_path / "out").digest == kept.digest


def test_a_files_own_repeat_column_is_kept(tmp_path):
    shard = read(save(tmp_path, "e.csv", "source,target,repeat\na,b,x\n"), keep_repeats=True)
    assert edges(shard) == [("a", "b", {"original_repeat": "x", "repeat": "1"})]


def test_both_directions_and_repeated_triples_are_no_repeats(tmp_path):
    table = save(tmp_path, "e.csv", "source,target\na,b\nb,a\nc,c\n")
    assert read(table, undirected=True).merged.edge_count == 3
    triples = save(tmp_path, "g.nt", "<a:a> <a:p> <a:b> .\n" * 2)
    assert read(triples).digest == read(triples, keep_repeats=True).digest


def test_every_payment_of_a_public_ledger_can_count():
    path = public_data("amlsim", "edges.csv")
    lines = path.read_text().splitlines()[1:]
    read(path, messages=(messages := []))
    assert f"merged {len(lines) - len(set(lines)):,} identical edges" in messages[0]
    assert read(path, keep_repeats=True).merged.edge_count == len(lines)
