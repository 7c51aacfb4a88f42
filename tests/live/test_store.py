import mmap
import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.readers import ReadOptions
from p2pmatch.graph.store import (
    DamageError,
    Sources,
    Store,
    StoreError,
    notes,
    served,
)
from p2pmatch.graph.store import store as store_module
from p2pmatch.graph.store.batch import HeldBatch
from p2pmatch.graph.store.segment_file import load_segment, save_segment
from tests.live.data import content, content_of, fill, numbered, save_links, settle
from tests.match.cases import build, random_case
from tests.match.running import match_here

FIXTURE = Path(__file__).parent / "store-1"


def flip(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 0x10
    path.write_bytes(data)


def test_a_store_of_format_1_is_still_read(tmp_path):
    """The fixture is what `fill(folder, 5)` wrote. Never write it again: add one per format."""
    with Store(shutil.copytree(FIXTURE, tmp_path / "state"), warn=pytest.fail) as store:
        assert content(store.shard) == content_of(*map(numbered, range(-1, 5)))
        assert [(b.name, b.added) for b in store.batches][-1] == ("batch 4", 1004.0)
        assert (len(store.shard.segments), store.base_stamp) == (3, "stamp")
        assert store.memos == {"memo": [1, "two"]}
        assert store.add(numbered(2), "ids are stable too", 0) == (store.batches[2], False)


@pytest.mark.parametrize("seed", range(4))
def test_any_history_leaves_the_union_of_the_batches_held(tmp_path, seed):
    rng, held = random.Random(seed), {}
    for _ in range(5):
        with Store(tmp_path, warn=pytest.fail) as store:
            assert content(store.shard) == content_of(*held.values())
            for _ in range(14):
                if held and rng.random() < 0.2:
                    doomed = rng.sample(sorted(held), min(len(held), 2))
                    assert [batch.id for batch in store.remove(doomed)] == doomed
                    held = {key: segment for key, segment in held.items() if key not in doomed}
                else:
                    segment = numbered(rng.randrange(30), rng.randrange(3))
                    batch, new = store.add(segment, "", 0)
                    assert new == (batch.id not in held)
                    held[batch.id] = segment
                if rng.random() < 0.6:
                    store.merge()
                assert [batch.id for batch in store.batches] == list(held)
            assert content(store.shard) == content_of(*held.values())
            loaded = {part.id: part.load().digest for part in store.shard.increments}
            assert loaded == {key: segment.digest for key, segment in held.items()}
            assert len(list(tmp_path.glob("batches/*.seg"))) == len(held)
            assert len(list(tmp_path.glob("merged/*"))) <= len(store.shard.segments)


@pytest.mark.parametrize("seed", range(8))
def test_a_reopened_store_matches_as_its_data_does(tmp_path, seed):
    case = random_case(seed, shards=5)
    with Store(tmp_path) as store:
        for segment in case.whole().segments:
            if segment.node_count:
                store.add(segment, "", 0)
        settle(store)
    with Store(tmp_path) as store:
        stored, direct = (match_here(s, case.query) for s in (store.shard, case.whole()))
    assert [m.cost for m in stored.matches] == pytest.approx([m.cost for m in direct.matches])


def test_replicas_agree_whenever_each_merged(tmp_path):
    digests = set()
    for name, pace in (("eager", 1), ("late", 7), ("last", 100)):
        with Store(tmp_path / name) as store:
            for number in range(37):
                store.add(numbered(number), name, pace)
                if number == 20:
                    store.remove([store.batches[5].id])
                if number % pace == 0:
                    settle(store)
            settle(store)
            digests.add(store.shard.digest)
            assert len(store.shard.segments) == 4  # 37 is 16 + 16 + 4 + 1.
    assert len(digests) == 1


def test_groups_are_bounded_and_a_large_batch_stays_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(served, "LARGEST_GROUP", 40)
    with Store(tmp_path) as store:
        for number in range(16):
            store.add(numbered(number, 30 if number == 1 else 2), "", 0)
        settle(store)
    with Store(tmp_path) as store:
        assert [segment.row_count for segment in store.shard.segments] == [3, 1, 4, 4, 4]


def test_no_group_spans_more_than_the_longest_run():
    held = [HeldBatch.from_entry([str(serial), serial, "", 0, 1, 0]) for serial in range(20_000)]
    sizes = [len(group) for group in served.groups_of(held, len(held))]
    assert sizes == [4096] * 4 + [1024] * 3 + [256] * 2 + [16] * 2


def test_a_removal_during_a_merge_is_not_undone(tmp_path, monkeypatch):
    with Store(tmp_path) as store:
        for number in range(4):
            store.add(numbered(number), "", 0)

        def remove_and_save(segment, path):
            store.remove([batch.id for batch in store.batches if batch.serial == 1])
            save_segment(segment, path)

        monkeypatch.setattr(served, "save_segment", remove_and_save)
        settle(store)
        assert content(store.shard) == content_of(*map(numbered, (0, 2, 3)))
    assert [path.name for path in tmp_path.glob("merged/*")] == ["0-3-3.seg"]


def test_adding_touches_nothing_that_was_there(tmp_path):
    fill(tmp_path, 5)
    with Store(tmp_path) as store:
        before, dates = store.shard, {p: p.stat().st_ctime_ns for p in tmp_path.rglob("*.seg")}
        store.add(numbered(5), "", 0)
        assert store.shard.segments[:-1] == before.segments
        assert {path: path.stat().st_ctime_ns for path in dates} == dates
        store.remove([batch.id for batch in store.batches])
        assert content(before) == content_of(*map(numbered, range(-1, 5)))
        with pytest.raises(StoreError, match="removed while in use"):
            before.increments[1].load()


def test_a_large_segment_is_mapped(tmp_path):
    segment = numbered(0, 40_000)
    save_segment(segment, tmp_path / "large.seg")
    loaded = load_segment(tmp_path / "large.seg")
    assert isinstance(loaded.keys.base.obj, mmap.mmap)
    assert loaded.ids.tolist() == segment.ids.tolist()
    assert (loaded.in_edges == segment.in_edges).all()


def test_every_changed_byte_of_a_segment_file_is_noticed(tmp_path):
    path = tmp_path / "small.seg"
    save_segment(numbered(0), path)
    for position in range(path.stat().st_size):
        flip(path, position)
        with pytest.raises(DamageError, match=r"small\.seg is damaged"):
            load_segment(path)
        flip(path, position)


def test_a_changed_catalogue_is_refused_or_still_right(tmp_path):
    expected = fill(tmp_path / "sound", 5)
    original = (tmp_path / "sound" / "catalogue.sqlite").read_bytes()
    used = [position for position, byte in enumerate(original) if byte]
    path = shutil.copytree(tmp_path / "sound", tmp_path / "state") / "catalogue.sqlite"
    refusals = 0
    for position in used:
        path.write_bytes(original)
        flip(path, position)
        try:
            with Store(path.parent) as store:
                assert content(store.shard) == expected
        except StoreError as error:
            assert "catalogue.sqlite" in str(error)
            refusals += 1
    assert refusals > len(used) / 2


HARMS = {
    "flipped": lambda path: flip(path, -2),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "emptied": lambda path: path.write_bytes(b""),
    "deleted": Path.unlink,
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize(
    ("pattern", "lost"), [("base/*.seg", -1), ("batches/2-*", 2), ("catalogue.sqlite", None)]
)
def test_damage_is_named_and_salvage_keeps_the_rest(tmp_path, harm, pattern, lost):
    fill(tmp_path, 5)
    (path,) = tmp_path.glob(pattern)
    HARMS[harm](path)
    for _ in range(2):
        with pytest.raises(DamageError, match=path.name):
            Store(tmp_path)
    rest, warnings = content_of(*(numbered(n) for n in range(-1, 5) if n != lost)), []
    with Store(tmp_path, salvage=True, warn=warnings.append) as store:
        assert content(store.shard) == rest
    assert path.name in warnings[0]
    with Store(tmp_path, warn=pytest.fail) as store:
        assert content(store.shard) == rest
        assert store.add(numbered(9), "", 0)[0].serial == 5


def test_one_batch_file_cannot_pass_for_another(tmp_path):
    fill(tmp_path, 2)
    shutil.copy(*sorted(tmp_path.glob("batches/*.seg")))
    with pytest.raises(DamageError, match="other data"):
        Store(tmp_path)


def test_what_can_be_made_again_is(tmp_path):
    expected, warnings = fill(tmp_path, 5), []
    for path in (*tmp_path.glob("merged/*"), *tmp_path.glob("base/*")):
        flip(path, 100)
    with Store(tmp_path, has_sources=True, warn=warnings.append) as store:
        assert (store.base_stamp, len(warnings)) == (None, 2)
        store.set_base(numbered(-1), "stamp")
        settle(store)
        assert (content(store.shard), len(store.shard.segments)) == (expected, 3)


def test_a_newer_format_is_left_alone(tmp_path):
    fill(tmp_path, 1)
    with closing(sqlite3.connect(tmp_path / "catalogue.sqlite")) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(StoreError, match="has format 3"):
        Store(tmp_path, salvage=True)
    assert len(list(tmp_path.rglob("*.seg"))) == 2


def test_limits_and_misuse(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "MOST_BATCHES", 1)
    with Store(tmp_path) as store:
        with pytest.raises(StoreError, match="in use by another peer"):
            Store(tmp_path)
        with pytest.raises(InputError, match="no rows or edges"):
            store.add(build([], []), "", 0)
        store.add(numbered(0), "", 0)
        with pytest.raises(StoreError, match="limit of 1 batches"):
            store.add(numbered(1), "", 0)
    with pytest.raises(StoreError, match="closed"):
        store.add(numbered(1), "", 0)
    with pytest.raises(InputError, match="not a folder"):
        Store(tmp_path / "catalogue.sqlite")


def test_notes_last_as_long_as_their_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(notes, "MOST_TOPICS", 2)
    with Store(tmp_path) as store:
        first, second = (store.add(numbered(number), "", 0)[0].id for number in range(2))
        store.shard.notes.put(first, "../any text", b"kept")
        for topic in "abcd":
            store.shard.notes.put(second, topic, b"note")
    assert len(list(tmp_path.glob(f"notes/{second}/*"))) == 2
    for path in tmp_path.glob(f"notes/{second}/*"):
        flip(path, -1)
    with Store(tmp_path) as store:
        assert store.shard.notes.get(first, "../any text") == b"kept"
        assert {store.shard.notes.get(second, topic) for topic in "abcd"} == {None}
        store.remove([first])
        assert store.shard.notes.get(first, "../any text") is None


def test_a_stamp_follows_the_files_and_the_options(tmp_path):
    stamps = [Sources([tmp_path]).stamp()]
    save_links(tmp_path / "edges.csv", "ab")
    stamps += [Sources([tmp_path]).stamp(), Sources([tmp_path], ReadOptions(True)).stamp()]
    (tmp_path / "unrelated.md").touch()
    assert Sources([tmp_path]).stamp() == stamps[1]
    save_links(tmp_path / "edges.csv", "ab", "bc")
    assert len({*stamps, Sources([tmp_path]).stamp()}) == 4
