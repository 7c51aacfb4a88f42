"""Settings from flags, the environment and files."""

import os
from dataclasses import fields
from pathlib import Path

import pytest
import typer

from p2pmatch.cli.program import build_app
from p2pmatch.device.config import NAMES, as_flags, gather_values, make_settings, read_config
from p2pmatch.device.fleet import read_fleet
from p2pmatch.device.settings import PeerSettings
from p2pmatch.errors import InputError
from p2pmatch.graph.readers import ReadOptions

EXAMPLES = Path(__file__).parents[2] / "peers"
EVERYTHING = """
name = "north"
listen = "[::1]:7000"
advertise = "north.test:7001"
join = ["a.test:1", "b.test:2"]
metrics = "127.0.0.1:9000"
data = ["one", "/two"]
key = "net.key"
state = "state"
inbox = "inbox"
insecure = true
read_only = true
salvage = true
transient = true
lan = true
follow = ["*.log"]
keep_size = "1G"
keep = "90m"
max_queries = 3
max_query_memory = "1.5G"
capacity = 0.5
undirected = true
skip_bad_rows = true
keep_repeats = true
data_format = "csv"
encoding = "cp1252"
delimiter = "tab"
decimal = "comma"
dates = "day-first"
id_column = "who"
source_column = "from"
target_column = "to"
label_column = "kind"
columns = "from,to"
"""


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "file.toml").write_text(text)
        return tmp_path / "file.toml"

    return write


def peer_command():
    return typer.main.get_command(build_app("peer")).commands["peer"]


def test_every_setting_has_a_flag_and_a_key():
    settings = {field.name for kind in (PeerSettings, ReadOptions) for field in fields(kind)}
    flags = {parameter.name for parameter in peer_command().params}
    assert set(NAMES) == settings - {"reading"} == flags - {"config", "as_json"}


def test_a_file_flags_and_the_environment_can_each_say_everything(write, tmp_path, monkeypatch):
    (tmp_path / "inbox").mkdir()
    values = read_config(write(EVERYTHING))
    assert set(values) == set(NAMES)
    settings = make_settings(values)
    assert settings.data == [tmp_path / "one", Path("/two")]
    assert (settings.keep, settings.max_query_memory) == (5400, 3 << 29)
    assert settings.reading.delimiter == "\t"

    parsed = peer_command().make_context("peer", as_flags(settings)).params
    flags = {name: parsed[name] for name in NAMES}
    assert make_settings(gather_values(flags, None, pytest.fail)) == settings

    texts = values | {"keep": "90m", "join": "a.test:1, b.test:2"}
    texts["follow"] = str(settings.follow[0])
    texts["data"] = os.pathsep.join(map(str, settings.data))
    for name, text in texts.items():
        monkeypatch.setenv(f"P2PMATCH_{name.upper()}", str(text))
    assert make_settings(gather_values({}, None, pytest.fail)) == settings


def test_flags_beat_the_environment_which_beats_the_file(write, monkeypatch):
    path = write('name = "file"\nencoding = "ascii"\njoin = "a.test:1"\nread_only = true')
    variables = {"CONFIG": path, "NAME": "env", "JOIN": "b.test:2", "READ_ONLY": "no"}
    for name, text in (variables | {"ENCODING": "", "LISTN": "x"}).items():
        monkeypatch.setenv(f"P2PMATCH_{name}", str(text))
    warnings = []
    values = gather_values({"join": ["c.test:3"], "name": None}, None, warnings.append)
    assert values == {"name": "env", "encoding": "ascii", "join": ["c.test:3"], "read_only": False}
    assert warnings == ['P2PMATCH_LISTN is no setting; after P2PMATCH_, did you mean "LISTEN"?']


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('lisen = "a:1"', 'file.toml: lisen: unknown key; did you mean "listen"'),
        ("read-only = true", 'did you mean "read_only"'),
        ("listen = 7000", "listen: expected text"),
        ('join = ["a.test"]', "join: needs HOST:PORT"),
        ('insecure = "no"', "insecure: expected true or false"),
        ("keep = 7", "keep: needs a time"),
        ("max_queries = 0", "max_queries: must be from 1"),
        ("max_query_memory = true", "max_query_memory: needs a size"),
        ('key = ""', "key: the path is empty"),
        ('key = "\\u0000"', "null character"),
        ("version = 2", "reads version 1"),
        ("name = north", "not valid TOML.*line 1"),
        ("", "give --listen"),
    ],
)
def test_a_fault_in_a_file_is_named(write, text, words):
    with pytest.raises(InputError, match=words):
        make_settings(read_config(write(text)))


@pytest.mark.parametrize("name", ["INSECURE", "MAX_QUERIES", "CAPACITY", "KEEP", "LISTEN"])
def test_a_fault_in_a_variable_is_named(monkeypatch, name):
    monkeypatch.setenv(f"P2PMATCH_{name}", "maybe")
    with pytest.raises(InputError, match=f"P2PMATCH_{name}: .*maybe"):
        gather_values({}, None, pytest.fail)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "peers: there are none"),
        ("[peer.a]", 'did you mean "peers"'),
        ("[[peers]]", "expected an object of peers"),
        ('[peers.a]\ndate = "x"', r"peers.a.date: unknown key; did you mean"),
        ('[peers.a]\nname = "b"', "named by its table"),
        ('[peers.a]\nkeep = "1d"', "peers.a: --keep needs --state"),
        ('[defaults]\nstate = "s"\n[peers.a]\n[peers.b]', 'peers.b.state: "a" has the same'),
        ('[defaults]\nlisten = "[::1]:1"\n[peers.a]\n[peers.b]', "peers.b.listen: "),
    ],
)
def test_a_fault_in_a_fleet_is_named(write, text, words):
    with pytest.raises(InputError, match=words):
        read_fleet(write(text))


def test_the_example_files_parse():
    assert make_settings(read_config(EXAMPLES / "peer.toml")).key == EXAMPLES / "network.key"
    fleet = read_fleet(EXAMPLES / "fleet.toml")
    north, south, east = fleet.values()
    assert {peer.key for peer in fleet.values()} == {EXAMPLES / "fleet.key"}
    assert east.join == [north.listen, south.listen]
    assert len({peer.listen for peer in fleet.values()}) == 3
