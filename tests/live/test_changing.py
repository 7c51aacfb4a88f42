"""Replacing, deleting and keeping, in a store."""

import random
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from p2pmatch.device import retention
from p2pmatch.device.retention import Clock, Reading, Retention
from p2pmatch.graph.erasing import Places, only, without
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import DamageError, Store
from tests.live.data import Model, content, content_of, linking, numbered, random_change, settle
from tests.live.test_store import FIXTURE
from tests.match.cases import build, random_case

DAY = 86400.0


def door(state):
    return build([{"id": "door1", "state": state}], [])


def arrays(segment):
    names = ("keys", "row_node", "row_starts", "source", "target", "out_starts", "in_starts")
    found = [getattr(segment, name).tolist() for name in (*names, "in_edges")]
    return segment.digest, segment.ids.tolist(), found


@pytest.mark.parametrize("seed", range(12))
def test_erasing_gives_what_the_builder_makes_of_the_rest(seed):
    segment, rng = random_case(seed).whole().merged, np.random.default_rng(seed)
    share = [0.05, 0.5, 0.9, 1][seed % 4]
    gone = [rng.random(count) < share for count in (segment.row_count, segment.edge_count)]
    rest = without(segment, Places(*map(np.flatnonzero, gone)))
    assert arrays(rest) == arrays(only(segment, Places(*(np.flatnonzero(~g) for g in gone))))


@pytest.mark.parametrize("seed", range(6))
def test_any_history_leaves_what_a_model_of_lists_holds(tmp_path, seed):
    rng, model = random.Random(seed), Model()
    for _ in range(4):
        with Store(tmp_path, warn=pytest.fail) as store:
            assert content(store.shard) == model.content()
            for _ in range(20):
                before, was = store.shard, model.content()
                kind = random_change(rng, store, model)
                if rng.random() < 0.7:
                    settle(store)
                assert content(store.shard) == model.content(), kind
                assert content_of(*(i.load() for i in store.shard.increments)) == model.content()
                assert content(Shard(before.segments)) == was
                if kind != "remove":
                    assert content_of(*(i.load() for i in before.increments)) == was
            assert len(list(tmp_path.glob("batches/*.seg"))) == len(store.batches)
            assert len(list(tmp_path.glob("base/*"))) <= 2
            assert len(list(tmp_path.glob("merged/*"))) <= len(store.shard.segments)


def test_a_door_that_keeps_changing_takes_one_file_and_spares_the_base(tmp_path):
    with Store(tmp_path) as store:
        store.set_base(build([{"id": "door1", "state": "new"}, {"id": "door2"}], []), "")
        store.add(door("open"), "", 0, replacing=True)
        base = store.shard.segments[0]
        for state in ("closed", "open", "closed"):
            assert store.add(door(state), "", 0, replacing=True)[1]
        assert not store.add(door("closed"), "", 0, replacing=True)[1]
        assert content(store.shard)[0] == [("door1", {"state": "closed"}), ("door2", {})]
        assert store.shard.segments[0] is base
        assert len(list(tmp_path.glob("batches/*.seg"))) == 1


def test_what_was_deleted_stays_so_when_the_source_files_are_read_again(tmp_path):
    with Store(tmp_path) as store:
        store.set_base(Shard((linking("ab", "cd"), door("open"))).merged, "1")
        assert store.delete(Shard((linking("ab"), door(""))).merged) == (1, 1)
        store.set_base(Shard((linking("ab", "cd", "ef"), door("ajar"))).merged, "2")
    (tmp_path / "catalogue.sqlite").unlink()
    with Store(tmp_path, salvage=True, warn=lambda _: None) as store:
        assert content(store.shard) == content_of(linking("cd", "ef"), door("ajar"))
    next(tmp_path.glob("base/erased-*")).write_bytes(b"")
    with pytest.raises(DamageError, match="erased-"):
        Store(tmp_path, has_sources=True)


def test_a_store_of_format_1_becomes_format_2_and_can_be_changed(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "state")
    with Store(folder, warn=pytest.fail) as store:
        assert store.delete(build([{"id": "n-1"}, {"id": "n2"}], [])) == (2, 4)
    with Store(folder, warn=pytest.fail) as store:
        assert content(store.shard) == content_of(*map(numbered, (0, 1, 3, 4)))
        assert [age for _, age, _ in store.ages(1004)] == [4, 3, 1, 0]
    with closing(sqlite3.connect(folder / "catalogue.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchall() == [(2,)]


def test_appended_lines_stay_in_few_batches_and_expire_on_time(tmp_path):
    with Store(tmp_path) as store:
        for second in [*range(200), 1000]:
            store.append(linking((f"s{second}", "t")), "log", second, {"at": second}, span=50)
            assert len(store.batches) <= 4 + 6
        assert [batch.edges for batch in store.batches] == [51, 51, 51, 47, 1]
        assert sum(batch.edges for batch in Retention(900).sweep(store, 1000)) == 51
        assert store.memos["at"] == 1000


def test_the_oldest_batches_go_when_there_are_too_many_bytes(tmp_path):
    with Store(tmp_path) as store:
        for number in range(40):
            store.add(numbered(number, 50), str(number), number)
            store.add(numbered(0, 50), "sent again", number + 0.5)
            Retention(size=60_000).sweep(store, number + 1)
            settle(store)
            assert sum(path.stat().st_size for path in tmp_path.rglob("*.seg")) <= 60_000
        names = [int(batch.name) for batch in store.batches]
        assert len(names) > 5 and names == [0, *range(41 - len(names), 40)]
        store.add(numbered(99, 5000), "large", 50)
        Retention(size=60_000).sweep(store, 51)
        assert [batch.name for batch in store.batches] == ["large"]


@pytest.mark.parametrize(
    ("boot", "passes", "correction", "restart", "age"),
    [
        ("first", 5, 40 * DAY, False, 5),
        ("first", 5, 40 * DAY, True, 5),
        ("first", 31 * DAY, -40 * DAY, True, 31 * DAY),
        ("second", 60, 40 * DAY, True, 3 * DAY),
        ("second", DAY, 0, True, DAY),
        ("second", 60, -400 * DAY, True, 20),
    ],
)
def test_setting_the_clock_ages_nothing(
    tmp_path, monkeypatch, boot, passes, correction, restart, age
):
    readings = [Reading("first", 100, 1e9)]
    monkeypatch.setattr(retention, "read_clocks", lambda: readings[-1])
    store = Store(tmp_path)
    clock = Clock(store, 30 * DAY)
    store.add(numbered(0), "", clock.now())
    uptime = 100 + passes if boot == "first" else 20
    readings.append(Reading(boot, uptime, 1e9 + passes + correction))
    if restart:
        store.close()
        store = Store(tmp_path)
        clock = Clock(store, 30 * DAY)
    with store:
        store.add(numbered(1), "", clock.now())
        assert [each[1] for each in store.ages(clock.now())] == [age, 0]
        assert len(Retention(30 * DAY).sweep(store, clock.now())) == (age > 30 * DAY)
