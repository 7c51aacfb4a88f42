"""An experiment: real peers on this machine, behind links that the user can spoil."""

import asyncio
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from p2pmatch.console.runs import MOST_SHOWN, describe_failure
from p2pmatch.console.target import Target, following
from p2pmatch.errors import InputError, NetworkError
from p2pmatch.jobs.match.model import MatchResult
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.document import parse_query
from p2pmatch.query.model import Query
from p2pmatch.query.writing import query_to_text
from p2pmatch.scenario.proxy import ProxiedTestbed
from p2pmatch.scenario.script import Scenario
from p2pmatch.scenario.setting import Data
from p2pmatch.scenario.values import as_choice
from p2pmatch.sim import ORIGINATOR, PROFILES, Conditions

_MOST_NOTED = 200
_JOIN_AGAIN = 1.0


@dataclass(frozen=True)
class _Planted:
    query: Query
    copies: frozenset[frozenset[str]]

    @property
    def wanted(self) -> int:
        """As many matches as there are copies, if the page can list them."""
        return min(max(len(self.copies), 1), MOST_SHOWN)


def precision_and_recall(
    found: Collection[frozenset[str | None]], copies: Collection[frozenset[str]]
) -> tuple[float | None, float | None]:
    """A match is right if its nodes are a planted copy's. None where nothing can be judged."""
    right = [nodes for nodes in found if nodes in copies]
    return (
        len(right) / len(found) if found else None,
        len(set(right)) / len(copies) if copies else None,
    )


class Lab:
    """`scripted` also plays the scenario's events and queries. The peers outlive the script."""

    def __init__(self, scenario: Scenario, *, scripted: bool) -> None:
        self._scenario, self._scripted = scenario, scripted
        self._testbed = ProxiedTestbed(scenario.seed, scenario.conditions)
        self.target: Target | None = None
        self._stage: str | None = "Making the data"
        self._error: str | None = None
        self._planted: dict[str, _Planted] = {}
        self._trials: list[dict[str, Any]] = []
        self._timeline: list[tuple[float, str]] = []
        self._report: dict[str, Any] | None = None
        self._formed: asyncio.Future[None] = asyncio.Future()
        self._changing = asyncio.Lock()
        self._task = asyncio.create_task(self._live())

    async def close(self) -> None:
        async with self._changing:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _live(self) -> None:
        try:
            await self._run_fleet()
        except Exception as error:
            self._error = describe_failure(error)
        finally:
            self.target = self._stage = None

    async def _run_fleet(self) -> None:
        data = await asyncio.to_thread(self._scenario.make_data)
        self._planted = {
            name: _Planted(parse_query(pattern), _node_sets(data.truth[name]))
            for name, pattern in data.patterns.items()
        }
        self._stage = "Starting the peers"
        async with self._testbed, AsyncExitStack() as cleanup:
            playing = asyncio.create_task(self._play(data))
            cleanup.push_async_callback(asyncio.wait, [playing])
            cleanup.callback(playing.cancel)
            await asyncio.wait([playing, self._formed], return_when="FIRST_COMPLETED")
            if playing.done():
                playing.result()
            endpoint = await self._join(cleanup)
            name = f"Experiment: {self._scenario.name}"
            self.target = await cleanup.enter_async_context(following(name, endpoint))
            await playing
            self._stage = None
            await asyncio.Event().wait()

    async def _play(self, data: Data) -> None:
        if self._scripted:
            report = await self._scenario.play(self._testbed, data, self._note_event)
            self._report = report.to_json()
        else:
            await self._testbed.start(data.shards)

    async def _join(self, cleanup: AsyncExitStack) -> Endpoint:
        """A script may begin by cutting the originator off, or by crashing every peer."""
        while True:
            try:
                testbed = self._testbed
                return await cleanup.enter_async_context(testbed.originator(testbed.running))
            except NetworkError:
                if self._report or not self._scripted:
                    raise
            await asyncio.sleep(_JOIN_AGAIN)

    def _note_event(self, seconds: float, words: str) -> None:
        if not self._formed.done():
            self._formed.set_result(None)
        self._stage = "Playing the scenario"
        self._timeline = [*self._timeline, (seconds, words)][-_MOST_NOTED:]

    def change_link(self, request: Mapping[str, Any]) -> None:
        """`to` is `cut`, `restore` or a profile. Without `b`, it is every link of `a`."""
        devices = [*self._ready().names, ORIGINATOR]
        a = as_choice(request.get("a"), ("a",), devices, "device")
        b = as_choice(request["b"], ("b",), devices, "device") if "b" in request else None
        if a == b:
            raise InputError("a link joins two different devices")
        usual = self._scenario.conditions
        known = {"cut": replace(usual, cut=True), "restore": usual, **PROFILES}
        wanted = known[as_choice(request.get("to"), ("to",), known, "change")]
        self._testbed.shape(a, b, **vars(wanted))

    async def change_peer(self, request: Mapping[str, Any]) -> None:
        async with self._changing:
            testbed = self._ready()
            actions: dict[str, Callable[..., Any]] = {
                "crash": testbed.crash,
                "restart": testbed.restart,
            }
            name = as_choice(request.get("name"), ("name",), testbed.names, "peer")
            await actions[as_choice(request.get("to"), ("to",), actions, "change")](name)

    def _ready(self) -> ProxiedTestbed:
        if not self.target:
            raise InputError("the experiment's peers are not running")
        return self._testbed

    def judge(self, query: Query, result: MatchResult) -> None:
        """Note how well a query did, if it is one of the planted patterns."""
        found = [frozenset(match.nodes.values()) for match in result.matches]
        for name, planted in self._planted.items():
            if planted.query == query:
                precision, recall = precision_and_recall(found, planted.copies)
                trial = result.outcome.to_json() | {"pattern": name, "faults": self._faults()}
                trial |= {"precision": precision, "recall": recall}
                self._trials = [trial, *self._trials][:_MOST_NOTED]

    def _faults(self) -> list[dict[str, Any]]:
        """The peers that are down, and the links that are not as the scenario began them."""
        testbed, usual = self._testbed, self._scenario.conditions
        down = [name for name in testbed.names if name not in testbed.running]
        faults = [{"ends": [name], "state": "crashed"} for name in down]
        for a, b in combinations([*testbed.names, ORIGINATOR], 2):
            ways = testbed.medium.conditions(a, b), testbed.medium.conditions(b, a)
            if changed := [way for way in ways if way != usual]:
                faults.append({"ends": [a, b], "state": _state_of(changed)})
        return faults

    def to_json(self) -> dict[str, Any]:
        patterns = [
            {"name": name, "text": query_to_text(planted.query), "k": planted.wanted}
            for name, planted in self._planted.items()
        ]
        return {
            "name": self._scenario.name,
            "about": self._scenario.about,
            "stage": self._stage,
            "error": self._error,
            "peers": self._testbed.names if self.target else [],
            "faults": self._faults() if self.target else [],
            "patterns": patterns,
            "trials": self._trials,
            "timeline": self._timeline,
            "report": self._report,
        }


def _node_sets(copies: Sequence[Mapping[str, str]]) -> frozenset[frozenset[str]]:
    return frozenset(frozenset(copy.values()) for copy in copies)


def _state_of(ways: list[Conditions]) -> str:
    if any(way.cut for way in ways):
        return "cut"
    return next((name for name, profile in PROFILES.items() if profile == ways[0]), "changed")
