"""What a scenario starts from: its peers, what each holds, and the links between them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, get_args

from p2pmatch.errors import InputError
from p2pmatch.graph.background import Layout
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.readers import ReadOptions, read_graph
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.splitting import split
from p2pmatch.network.endpoint import T
from p2pmatch.query import checks
from p2pmatch.query.checks import Place, QueryError, show
from p2pmatch.scenario import values
from p2pmatch.scenario.keys import DataKeys, FleetKeys, GeneratedKeys, LinkKeys, keys_of
from p2pmatch.scenario.values import LONGEST_TEXT, MOST_PEERS, optional
from p2pmatch.sim import ORIGINATOR, Conditions

LARGEST_SEED = 2**53
_USUAL_PEERS, _USUAL_NODES = 3, 2000
_NAME = re.compile(r"\w[\w.-]{0,39}", re.ASCII)


@dataclass(frozen=True)
class Data:
    shards: dict[str, Shard]
    """By peer, replicas too."""
    patterns: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Those that were planted in generated data."""
    truth: Mapping[str, Sequence[Mapping[str, str]]] = field(default_factory=dict)
    """Where each was planted."""


class Setting:
    """Checks its tables at once, and makes the data when asked."""

    def __init__(self, tables: Mapping[str, Any], folder: Path) -> None:
        self.folder = folder
        fleet = checks.as_record(tables.get("fleet", {}), ("fleet",), keys_of(FleetKeys))
        self._holders = _read_peers(fleet.get("peers", _USUAL_PEERS))
        self._replicas = _read_replicas(fleet.get("replicas", {}), self._holders)
        self.peers = [*self._holders, *self._replicas]
        links = checks.as_record(tables.get("links", {}), ("links",), keys_of(LinkKeys))
        self.conditions = Conditions(**values.link_changes(links, ("links",)))
        self.shared = bool(optional(links, ("links",), "shared", checks.as_flag))
        """Whether all of a device's links share the bandwidth."""
        data = checks.as_record(tables.get("data", {}), ("data",), keys_of(DataKeys))
        self.patterns: list[str] = []
        self._make = self._plan_files(data) if {"files", "shards"} & {*data} else self._plan(data)

    def make_data(self, seed: int) -> Data:
        data = placed(("data",), partial(self._make, seed))
        copies = {name: data.shards[original] for name, original in self._replicas.items()}
        return replace(data, shards=data.shards | copies)

    def _plan(self, table: Mapping[str, Any]) -> Callable[[int], Data]:
        _allow_only(table, keys_of(GeneratedKeys), "needs `files`")
        fields: dict[str, Any] = {"nodes": _USUAL_NODES, "shards": len(self._holders)}
        for key, value in table.items():
            if key == "layout":
                fields[key] = values.as_choice(value, ("data", key), get_args(Layout), "layout")
            elif key in ("density", "noise"):
                fields[key] = checks.as_number(value, ("data", key))
            else:
                fields[key] = checks.as_count(value, ("data", key), 0, LARGEST_SEED)
        count = placed(("data",), lambda: PlantOptions(**fields)).pattern_count
        self.patterns = [f"pattern-{number + 1}" for number in range(count)]

        def generate(seed: int) -> Data:
            planted = plant(PlantOptions(**fields, seed=seed))
            shards = dict(zip(self._holders, planted.shards, strict=True))
            return Data(shards, planted.queries, planted.truth)

        return generate

    def _plan_files(self, table: Mapping[str, Any]) -> Callable[[int], Data]:
        options = ReadOptions(bool(optional(table, ("data",), "undirected", checks.as_flag)))
        if "shards" in table:
            _allow_only(table, ("shards", "undirected"), "does not go with `shards`")
            paths = self._paths_by_peer(table["shards"])
            return lambda _: Data(
                {
                    p: read_graph(paths[p], options, for_peer=True) if p in paths else Shard()
                    for p in self._holders
                },
            )
        _allow_only(table, ("files", "split_by", "undirected"), "does not go with `files`")
        files = self._paths(table["files"], ("data", "files"))
        by = optional(table, ("data",), "split_by", checks.as_text, LONGEST_TEXT)

        def read(seed: int) -> Data:
            shards = split(read_graph(files, options).merged, len(self._holders), by, seed)
            return Data(dict(zip(self._holders, shards, strict=True)))

        return read

    def _paths_by_peer(self, value: Any) -> dict[str, list[Path]]:
        place = ("data", "shards")
        return {
            values.as_choice(peer, place, self._holders, "peer"): self._paths(paths, (*place, peer))
            for peer, paths in checks.as_object(value, place, MOST_PEERS, "peers").items()
        }

    def _paths(self, value: Any, place: Place) -> list[Path]:
        return [self.folder / path for path in values.as_texts(value, place)]


def placed(place: Place, work: Callable[[], T]) -> T:
    """Do `work`, and say where in the scenario a complaint about its input belongs."""
    try:
        return work()
    except InputError as error:
        # The generator and the splitter word their complaints for the command line.
        reason = str(error).replace("--by", "split_by").replace("--pattern-size", "pattern_size")
        raise QueryError(
            place, re.sub(r"--(nodes|density|noise|patterns|copies)\b", r"\1", reason)
        ) from error


def _allow_only(table: Mapping[str, Any], keys: Sequence[str], reason: str) -> None:
    for key in table:
        if key not in keys:
            raise QueryError(("data", key), reason)


def _read_peers(value: Any) -> list[str]:
    place = ("fleet", "peers")
    if not isinstance(value, list | tuple):
        return [f"p{number}" for number in range(checks.as_count(value, place, 1, MOST_PEERS))]
    return _checked_names(values.as_texts(value, place), place)


def _read_replicas(value: Any, holders: list[str]) -> dict[str, str]:
    place = ("fleet", "replicas")
    table = checks.as_object(value, place, MOST_PEERS - len(holders), "replicas")
    _checked_names([*holders, *table], place)
    return {name: values.as_choice(table[name], (*place, name), holders, "peer") for name in table}


def _checked_names(names: list[str], place: Place) -> list[str]:
    values.check_distinct(names, place)
    for name in names:
        if not _NAME.fullmatch(name) or name == ORIGINATOR:
            rule = f'up to 40 ASCII letters, digits, "_", "." and "-", and not "{ORIGINATOR}"'
            raise QueryError(place, f"a peer's name is {rule}; got {show(name)}")
    return names
