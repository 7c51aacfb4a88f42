"""Whatever the release offered is still offered. `tools.promises` recorded it; never edit that."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import p2pmatch
from p2pmatch.cli import keygen
from tools.promises import declared
from tools.promises.outputs import fields

RELEASE = Path(__file__).parent / "0.1.0"


def broken(kind, facts):
    promised = (RELEASE / f"{kind}.txt").read_text().splitlines()
    assert promised
    return sorted(set(promised) - set(facts))


@pytest.mark.parametrize("kind", ["commands", "routes", "python"])
def test_what_was_declared_still_is(kind):
    assert broken(kind, getattr(declared, kind)()) == []


def test_every_command_still_prints_its_json_fields(tmp_path):
    command = [sys.executable, "-m", "tools.promises.outputs", tmp_path]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    printed = json.loads(done.stdout)
    assert {name.split()[0] for name in printed} == set(declared.COMMAND_NAMES)
    assert broken("json", (fact for pair in printed.items() for fact in fields(*pair))) == []


def test_a_lost_flag_and_a_new_required_one_are_noticed(monkeypatch):
    def changed(file: Path, size: int):
        pass

    monkeypatch.setattr(keygen, "keygen", changed)
    assert broken("commands", declared.commands()) == [
        "keygen --json takes no value, by default False",
        "keygen requires ['argument 1']",
    ]


def test_a_lost_attribute_and_a_changed_default_are_noticed(monkeypatch):
    monkeypatch.delattr(p2pmatch.Peer, "address")
    monkeypatch.setitem(p2pmatch.watch.__kwdefaults__, "new_only", True)
    lost = ["Peer.address", "watch() has the default new_only=False"]
    assert broken("python", declared.python()) == lost


def test_a_json_field_may_be_added_but_not_lost_or_retyped():
    promised = set(fields("c", {"rows": [{"cost": 1, "id": "a"}], "hint": None}))
    assert promised <= set(fields("c", {"rows": [{"cost": 0.5, "id": "b", "new": 1}], "hint": ""}))
    changed = set(fields("c", {"rows": [{"cost": "1", "id": "a"}]}))
    assert promised - changed == {"c.rows[].cost is number", "c.hint"}
