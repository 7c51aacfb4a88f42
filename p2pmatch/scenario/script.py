"""A scenario, from a TOML file or from Python."""

import asyncio
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias, Unpack

from p2pmatch.device.toml_files import check_version, naming_file, read_toml
from p2pmatch.errors import InputError
from p2pmatch.query.checks import QueryError, as_count, as_list, as_record, as_text
from p2pmatch.scenario.keys import EventKeys, QueryKeys, SetupKeys, keys_of
from p2pmatch.scenario.namespaces import NamespaceTestbed
from p2pmatch.scenario.proxy import ProxiedTestbed
from p2pmatch.scenario.queries import ScenarioQuery
from p2pmatch.scenario.report import ScenarioReport
from p2pmatch.scenario.runner import OnEvent, ScenarioRun
from p2pmatch.scenario.setting import LARGEST_SEED, Data, Setting
from p2pmatch.scenario.testbed import SimulatedTestbed, Testbed
from p2pmatch.scenario.timeline import Event
from p2pmatch.scenario.values import LONGEST_TEXT, as_choice, check_distinct, optional
from p2pmatch.sim import Conditions, simulate

Backend: TypeAlias = Literal["simulator", "processes", "namespaces"]
TESTBEDS: dict[str, type[Testbed]] = {
    kind.backend: kind for kind in (SimulatedTestbed, ProxiedTestbed, NamespaceTestbed)
}
VERSION = 1
_MOST_EVENTS, _MOST_QUERIES = 10_000, 1000


class Scenario:
    """A fleet on bad links, what befalls it, and what its queries should give.

    The keywords are the keys of a scenario file. A mistake raises `InputError` at once.

    >>> scenario = Scenario("outage", fleet={"peers": 3}, links={"profile": "3g"})
    >>> scenario.add_query(name="all", expect={"status": "proven", "recall": 1})
    >>> scenario.add_event(during="all", cut="p1", duration="5s")
    >>> scenario.run().passed
    True
    """

    def __init__(self, name: str, *, folder: Path = Path(), **keys: Unpack[SetupKeys]) -> None:
        """Relative paths start at `folder`."""
        tables = as_record(keys, (), keys_of(SetupKeys))
        self.name = name
        self.about = optional(tables, (), "about", as_text, LONGEST_TEXT) or ""
        self.seed = as_count(tables.get("seed", 1), ("seed",), 0, LARGEST_SEED)
        self._setting = Setting(tables, Path(folder).absolute())
        self._events: list[Event] = []
        self._queries: list[ScenarioQuery] = []
        self._path: Path | None = None

    @classmethod
    def load(cls, path: Path | str) -> Self:
        """Read a TOML file."""
        path = Path(path)
        document = _read_scenario(path)
        with naming_file(path):
            as_record(document, (), [*keys_of(SetupKeys), "event", "query", "version"])
            events = as_list(
                document.pop("event", []), ("event",), _MOST_EVENTS, "[[event]] tables"
            )
            queries = document.pop("query", [])
            scenario = cls(path.stem, folder=path.parent, **document)
            for table in as_list(queries, ("query",), _MOST_QUERIES, "[[query]] tables"):
                scenario._add_query(table)
            for table in events:
                scenario._add_event(table)
            scenario._check_whole()
        scenario._path = path
        return scenario

    def add_event(self, **keys: Unpack[EventKeys]) -> None:
        self._add_event(keys)

    def add_query(self, **keys: Unpack[QueryKeys]) -> None:
        self._add_query(keys)

    def run(
        self,
        backend: Backend = "simulator",
        *,
        seed: int | None = None,
        on_event: OnEvent | None = None,
    ) -> ScenarioReport:
        """Play it to the end. `on_event` is given each line of the timeline, with its time."""
        kind = TESTBEDS[as_choice(backend, ("backend",), TESTBEDS, "backend")]
        seed = self.seed if seed is None else as_count(seed, ("seed",), 0, LARGEST_SEED)
        run = ScenarioRun(
            self._setting, self.make_data(seed), self._events, self._queries, on_event
        )

        async def perform() -> None:
            async with kind(seed, self.conditions) as testbed:
                await run.play(testbed)

        (simulate if kind is SimulatedTestbed else asyncio.run)(perform())
        return asyncio.run(run.report(self.name))

    @property
    def conditions(self) -> Conditions:
        """Of every link, until an event changes them."""
        return self._setting.conditions

    def make_data(self, seed: int | None = None) -> Data:
        with naming_file(self._path):
            self._check_whole()
            return self._setting.make_data(self.seed if seed is None else seed)

    async def play(
        self, testbed: Testbed, data: Data, on_event: OnEvent | None = None
    ) -> ScenarioReport:
        """As `run`, on an open testbed of real processes that has none yet. They keep running."""
        run = ScenarioRun(self._setting, data, self._events, self._queries, on_event)
        await run.play(testbed)
        return await run.report(self.name)

    def _add_event(self, table: Any) -> None:
        self._events.append(Event(table, ("event", len(self._events)), self._setting))

    def _add_query(self, table: Any) -> None:
        self._queries.append(
            ScenarioQuery(table, self._setting, [query.name for query in self._queries])
        )

    def _check_whole(self) -> None:
        names = [query.name for query in self._queries]
        if not names:
            raise QueryError(("query",), "a scenario needs at least one [[query]]")
        for event in self._events:
            if anchor := event.moment.anchor:
                as_choice(anchor[1], (*event.place, anchor[0]), names, "query")
        check_distinct(
            [peer for event in self._events for peer in event.joining], ("event", "join")
        )


def _read_scenario(path: Path) -> dict[str, Any]:
    """The file's keys, but for its version."""
    if path.suffix == ".py":
        raise InputError(f"a scenario in Python is a script; run it as `python {path}`")
    document = read_toml(path)
    with naming_file(path):
        if "version" not in document:
            raise QueryError(("version",), f"is missing; start the file with `version = {VERSION}`")
        check_version(document.pop("version"), VERSION)
    return document
