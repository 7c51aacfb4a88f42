"""The history, the layout of patterns, and the scoring of experiments."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from p2pmatch.console import history
from p2pmatch.console.drawing import place_nodes
from p2pmatch.console.history import Entry, History
from p2pmatch.console.lab import precision_and_recall
from p2pmatch.errors import InputError

ENTRY = Entry(1.5, "match", "data", "(a)-->(b)", 3, 10, 20, 2, "proven", 0.25, 900, 8)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database:
        database.execute(statement)


def test_history_lasts_is_private_and_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_MOST_KEPT", 2)
    path = tmp_path / "new" / "history.sqlite"
    entries = [replace(ENTRY, time=time) for time in range(3)]
    for entry in entries:
        History(path).add(entry)
    kept = History(path)
    assert kept.latest(10) == entries[:0:-1]
    assert path.stat().st_mode & 0o077 == 0
    path.unlink()
    assert kept.latest(10) == []


def test_a_file_that_is_not_our_history_is_left_alone(tmp_path):
    newer, foreign, text = (tmp_path / name for name in ("newer", "foreign", "text"))
    History(newer)
    execute(newer, "PRAGMA user_version = 2")
    execute(foreign, "CREATE TABLE accounts (name)")
    text.write_text("somebody's notes\n" * 100)
    for path, words in ((newer, "format 2"), (foreign, "another program"), (text, "not a data")):
        before = path.read_bytes()
        with pytest.raises(InputError, match=f"{words}.*--history"):
            History(path)
        assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("count", "pairs"),
    [
        (2, [(0, 1)]),
        (9, [(0, leaf) for leaf in range(1, 9)]),
        (6, list(combinations(range(6), 2))),
        (7, [(end, middle) for end in (0, 6) for middle in range(1, 6)]),
        (100, [(node, (node + 1) % 100) for node in range(100)]),
    ],
)
def test_nodes_are_placed_apart(count, pairs):
    assert pdist(place_nodes(count, frozenset(pairs))).min() > 0.4


def test_a_path_reads_from_left_to_right():
    places = place_nodes(4, frozenset([(0, 1), (2, 1), (2, 3)]))
    assert places == pytest.approx(np.array([[-1.5, 0], [-0.5, 0], [0.5, 0], [1.5, 0]]), abs=0.05)
    assert place_nodes(1, frozenset([(0, 0)])).tolist() == [[0, 0]]


def test_a_copy_found_twice_is_recalled_once():
    copies = {frozenset(pair) for pair in ("ab", "cd", "ef", "gh")}
    found = [frozenset(pair) for pair in ("ab", "ba", "cd", "ac", "xy")]
    assert precision_and_recall(found, copies) == (0.6, 0.5)
    assert precision_and_recall([], copies) == (None, 0)
