import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.splitting import split
from p2pmatch.graph.writer import new_folder, write_shards
from tests.graph.content import edges, read, rows


@pytest.fixture
def whole():
    awkward = ["007", "a,b", 'q"', "x\ry", "x\ny", " pad ", "é", "#c", "=1+1", "1,5"]
    builder = SegmentBuilder()
    sites = ["n", "n", "s", "s", "s", "e", "w", "", "n", "e"]
    builder.add_rows(awkward, {"site": sites, "note": awkward[::-1]})
    builder.add_rows(["007", "007"], {"site": ["s", ""], "note": ["second", "third"]})
    builder.add_edges([*awkward, "bare"], ["bare", *awkward], {"kind": [*"ppqqrrppqq", ""]})
    return builder.build()


@pytest.mark.parametrize(
    ("count", "by"), [(1, None), (3, None), (30, None), (2, "Site"), (None, "site"), (2, "kind")]
)
def test_written_shards_hold_everything_once(tmp_path, whole, count, by):
    shards = split(whole, count, by)
    assert len(shards) == (count or 5)
    assert sum(shard.merged.row_count for shard in shards) == whole.row_count
    assert sum(shard.merged.edge_count for shard in shards) == whole.edge_count
    folders = [tmp_path / name for name in write_shards(shards, tmp_path)]
    assert [read(f, messages=[]).digest for f in folders] == [shard.digest for shard in shards]
    assert read(*folders, messages=[]).digest == Shard((whole,)).digest


@pytest.mark.parametrize(("by", "listing"), [("site", rows), ("kind", edges)])
def test_equal_values_stay_together(whole, by, listing):
    held = [{r[-1].get(by) for r in listing(shard)} - {None} for shard in split(whole, 2, by)]
    assert all(held)
    assert not held[0] & held[1]


def test_the_seed_decides_a_random_split(whole):
    first, again, other = ([s.digest for s in split(whole, 3, seed=seed)] for seed in (1, 1, 2))
    assert first == again != other


def test_an_unknown_column_gets_a_suggestion(whole):
    with pytest.raises(InputError, match="try: site"):
        split(whole, 2, "sight")


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), new_folder(tmp_path) as staging:
        (staging / "half").write_text("x")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
