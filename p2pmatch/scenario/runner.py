"""Plays a timeline and its queries on a testbed, and notes what is seen."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchResult
from p2pmatch.scenario.queries import Observation, ScenarioQuery
from p2pmatch.scenario.report import ScenarioReport
from p2pmatch.scenario.setting import Data, Setting
from p2pmatch.scenario.testbed import Testbed
from p2pmatch.scenario.timeline import Anchor, Event, EventStep
from p2pmatch.sim import ORIGINATOR

HUNG_AFTER = 1800.0
"""Seconds past its own timeout at which a query is given up."""

OnEvent = Callable[[float, str], None]


class ScenarioRun:
    """Takes the steps that follow each anchor in order of time, and asks every query once."""

    def __init__(
        self,
        setting: Setting,
        data: Data,
        events: Sequence[Event],
        queries: Sequence[ScenarioQuery],
        on_event: OnEvent | None,
    ) -> None:
        self._setting, self._data, self._on_event = setting, data, on_event
        self._events, self._queries = events, queries
        self._log: list[tuple[float, str]] = []
        self._seen: dict[str, Observation] = {}
        self._links: dict[tuple[str, str], int] = {}
        self._forming = self._seconds = self._zero = 0.0
        self._waiting: defaultdict[Anchor, list[EventStep | ScenarioQuery]] = defaultdict(list)
        """What waits for each anchor. At equal times, events come before queries."""
        items: list[EventStep | ScenarioQuery] = [step for event in events for step in event.steps]
        for item in sorted([*items, *queries], key=lambda item: item.moment.delay):
            self._waiting[item.moment.anchor].append(item)
        self._taken: set[EventStep] = set()
        self._joined: set[str] = set()

    async def play(self, testbed: Testbed) -> None:
        """Ends with the last query. Events that are due later never happen."""
        self._testbed, self._clock = testbed, asyncio.get_running_loop().time
        self._zero = self._clock()
        await self._form_fleet()
        self._over = asyncio.Event()
        self._followers: list[asyncio.Task[None]] = []
        try:
            async with asyncio.TaskGroup() as self._tasks:
                self._reach(None)
                await self._over.wait()
                for follower in self._followers:
                    follower.cancel()
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        self._seconds, self._links = self._now(), dict(sorted((+testbed.bytes).items()))

    async def report(self, name: str) -> ScenarioReport:
        """Judge the queries, which takes searches in this process."""
        queries = [await query.judge(self._seen[query.name], self._data) for query in self._queries]
        run = name, self._testbed.backend, self._testbed.seed, self._forming, self._seconds
        return ScenarioReport(*run, tuple(self._log), tuple(queries), self._links)

    async def _form_fleet(self) -> None:
        setting, shards = self._setting, self._data.shards
        for device in [*setting.peers, ORIGINATOR] if setting.shared else []:
            self._testbed.limit_device(device, setting.conditions.bandwidth)
        late = {peer for event in self._events for peer in event.joining}
        await self._testbed.start({p: shards[p] for p in setting.peers if p not in late})
        self._joined = set(setting.peers) - late
        self._forming, self._zero = self._now(), self._clock()
        self._testbed.bytes.clear()

    def _now(self, since: float = 0.0) -> float:
        return round(self._clock() - self._zero - since, 3) + 0.0

    def _note(self, words: str) -> None:
        self._log.append((self._now(), words))
        if self._on_event:
            self._on_event(*self._log[-1])

    def _reach(self, anchor: Anchor) -> None:
        if items := self._waiting.pop(anchor, None):
            self._followers.append(self._tasks.create_task(self._follow(items)))

    async def _follow(self, items: list[EventStep | ScenarioQuery]) -> None:
        began = self._clock()
        for item in items:
            if (wait := began + item.moment.delay - self._clock()) > 0:
                await asyncio.sleep(wait)
            if isinstance(item, ScenarioQuery):
                self._tasks.create_task(self._try(item))
            else:
                self._taken.add(item)
                self._note(item.words)
                await item.take(self._testbed, self._data)

    async def _try(self, query: ScenarioQuery) -> None:
        self._note(f"ask {query.name}")
        seen = Observation(self._log[-1][0], joined=tuple(sorted(self._joined)))
        try:
            async with asyncio.timeout(HUNG_AFTER + (query.timeout or 0)):
                seen.result = await self._ask(query, seen)
            self._joined.update(seen.result.peers.answered)
        except TimeoutError:
            seen.hung = True
        except NetworkError as error:
            seen.error = str(error)
        seen.seconds = self._now(seen.began)
        if seen.result and seen.result.matches and seen.first is None:
            seen.first = seen.seconds
        during = (e.steps[0] for e in self._events if e.moment.anchor == ("during", query.name))
        seen.late = tuple(step.words for step in during if step not in self._taken)
        self._note(f"{query.name}: {seen.status}")
        self._seen[query.name] = seen
        if len(self._seen) == len(self._queries):
            self._over.set()
        else:
            self._reach(("during", query.name))
            self._reach(("after", query.name))

    async def _ask(self, query: ScenarioQuery, seen: Observation) -> MatchResult:
        def show(result: MatchResult) -> None:
            if result.matches and seen.first is None:
                seen.first = self._now(seen.began)

        async with self._testbed.originator(query.via) as endpoint:
            return await find_matches(
                endpoint,
                query.pattern(self._data),
                query.options,
                Control(query.timeout, query.patience),
                on_progress=lambda _: self._reach(("during", query.name)),
                on_result=show,
            )
