"""Everything that one console holds: its graph, its runs, and an experiment if there is one."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from p2pmatch.console.history import Entry, History
from p2pmatch.console.jobs import CentralityRun, DiscoverRun, LearnRun, LikeRun, MatchRun, WhyNotRun
from p2pmatch.console.lab import Lab
from p2pmatch.console.runs import Run
from p2pmatch.console.target import Target
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.job import Control, Outcome
from p2pmatch.query.checks import as_count, as_number, as_record
from p2pmatch.query.writing import query_to_text
from p2pmatch.scenario.script import Scenario
from p2pmatch.scenario.values import as_choice, optional

_MOST_PEERS, _MOST_NODES = 16, 1_000_000
"""An experiment's peers all run on this machine, in a process each."""
_PLANTED_KEYS = ("nodes", "noise", "patterns", "pattern_size", "copies")


@dataclass
class Workspace:
    """Keeps the newest run of each kind. Opening or closing an experiment ends them all."""

    own: Target | None
    """What the console was started on. An experiment stands in for it while it runs."""
    history: History
    scenarios: Sequence[Scenario] = ()
    timeout: float | None = None
    patience: float | None = None
    lab: Lab | None = None
    history_problem: str | None = None
    _runs: dict[str, Run] = field(default_factory=dict)

    @property
    def current(self) -> Target | None:
        return self.lab.target if self.lab else self.own

    def target(self) -> Target:
        if not self.current:
            raise InputError("there is no graph yet; start an experiment, or use --join or --data")
        return self.current

    def control(self, request: dict[str, Any]) -> Control:
        """Takes `timeout` and `patience` out of a request."""
        limits = {name: request.pop(name, getattr(self, name)) for name in ("timeout", "patience")}
        given = {name: seconds for name, seconds in limits.items() if seconds is not None}
        timeout, patience = (optional(given, (), name, as_number) for name in limits)
        return Control(timeout, patience)

    def run(self, kind: str) -> Run:
        if kind not in self._runs:
            raise InputError(f"no {kind} has run on this graph; start one")
        return self._runs[kind]

    def search(self) -> MatchRun:
        search = self.run(MatchRun.kind)
        assert isinstance(search, MatchRun)
        return search

    def start(self, kind: str, request: dict[str, Any]) -> Run:
        """It takes the place of the last run of its kind, which is stopped."""
        makers: dict[str, Callable[[dict[str, Any], Control], Run]] = {
            each.kind: each for each in (MatchRun, DiscoverRun, LearnRun, LikeRun, CentralityRun)
        }
        makers[WhyNotRun.kind] = lambda asked, control: WhyNotRun(asked, control, self.search())
        target = self.target()
        run = makers[as_choice(kind, (), makers, "job")](request, self.control(request))
        if earlier := self._runs.get(kind):
            earlier.control.stop.set()
        self._runs[kind] = run
        run.task = asyncio.create_task(self._attend(run, target))
        return run

    async def _attend(self, run: Run, target: Target) -> None:
        await run.attempt(target.endpoint)
        if not run.outcome or target is not self.current:
            return
        if self.lab and isinstance(run, MatchRun) and run.result:
            self.lab.judge(run.query, run.result)
        try:
            await asyncio.to_thread(self.history.add, _entry(run, run.outcome, target))
            self.history_problem = None
        except InputError as error:
            self.history_problem = str(error)

    async def open_lab(self, request: Mapping[str, Any]) -> None:
        """Play the `scenario` at that position, or else start peers on planted data."""
        scripted = "scenario" in request
        if scripted:
            last = len(self.scenarios) - 1
            scenario = self.scenarios[as_count(request["scenario"], ("scenario",), 0, last)]
        else:
            scenario = _planted_scenario(request)
        await self.close()
        self.lab = Lab(scenario, scripted=scripted)

    async def close(self) -> None:
        """End the runs and the experiment."""
        tasks = [run.task for run in self._runs.values() if run.task]
        self._runs.clear()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        while lab := self.lab:
            await lab.close()
            # Another request may have opened one meanwhile.
            self.lab = None if self.lab is lab else self.lab

    def to_json(self) -> dict[str, Any]:
        target = self.current
        members = target.endpoint.members() if target else []
        source = {
            "name": target.name if target else "No graph yet",
            "epoch": target and target.epoch,
            "ready": bool(target),
            "unreachable": target and target.unreachable,
            "home": "network" if self.own else "experiments",
        }
        return {
            "source": source,
            "peers": [{"name": member.name, "state": member.state} for member in members],
            "runs": {kind: run.id for kind, run in self._runs.items()},
            "scenarios": [{"name": each.name, "about": each.about} for each in self.scenarios],
            "lab": self.lab and self.lab.to_json(),
        }


def _planted_scenario(request: Mapping[str, Any]) -> Scenario:
    """Only these keys pass, since others of a scenario name files."""
    as_record(request, (), ("peers", "profile", "seed", *_PLANTED_KEYS))
    optional(request, (), "nodes", as_count, 1, _MOST_NODES)
    data: Any = {key: request[key] for key in _PLANTED_KEYS if key in request}
    scenario = Scenario(
        "planted data",
        seed=request.get("seed", 1),
        fleet={"peers": as_count(request.get("peers", 3), ("peers",), 1, _MOST_PEERS)},
        links={"profile": request.get("profile", "lan")},
        data=data,
    )
    scenario.add_query()  # A scenario must have one. Here the user asks the queries instead.
    return scenario


def _entry(run: Run, outcome: Outcome, target: Target) -> Entry:
    query, answered, stats = run.query, outcome.peers.answered, outcome.stats
    return Entry(
        time.time(),
        run.kind,
        target.name,
        query_to_text(query) if query else None,
        len(query.nodes) + len(query.links) if query else None,
        *target.size(answered),
        len(answered),
        outcome.status,
        stats.seconds,
        stats.bytes,
        stats.messages,
    )
