"""Runs of the mining jobs: discover, learn, like and centrality."""

from collections.abc import Sequence
from typing import Any

from p2pmatch.console.drawing import draw
from p2pmatch.console.forms import read_options, read_pattern
from p2pmatch.console.runs import Run, check_listed
from p2pmatch.jobs.centrality.model import CentralityOptions, CentralityProgress
from p2pmatch.jobs.centrality.originator import rank_brokers
from p2pmatch.jobs.core.job import Control, Outcome
from p2pmatch.jobs.core.model import FoundPattern
from p2pmatch.jobs.discover.model import DiscoveryOptions, DiscoveryProgress
from p2pmatch.jobs.discover.originator import discover
from p2pmatch.jobs.learn.model import LearnOptions, LearnProgress
from p2pmatch.jobs.learn.originator import learn
from p2pmatch.jobs.like.model import LikeOptions, LikeProgress
from p2pmatch.jobs.like.originator import find_like
from p2pmatch.network.endpoint import Endpoint


class _MiningRun(Run):
    result: dict[str, Any] | None = None
    so_far: dict[str, Any] | None = None
    """The best while it runs, in the result's form."""

    def shown(self) -> dict[str, Any]:
        return {"result": self.result, "so_far": self.so_far}


def _drawn(patterns: Sequence[FoundPattern]) -> dict[str, Any]:
    return {"patterns": [found.to_json() | {"drawing": draw(found.query)} for found in patterns]}


class DiscoverRun(_MiningRun):
    kind = "discover"

    def __init__(self, request: dict[str, Any], control: Control) -> None:
        super().__init__(control)
        self._options = read_options(DiscoveryOptions, request)

    async def work(self, endpoint: Endpoint) -> Outcome:
        result = await discover(endpoint, self._options, self.control, self._note)
        self.result = result.to_json() | _drawn(result.patterns)
        return result.outcome

    def _note(self, now: DiscoveryProgress) -> None:
        self.progress = f"Round {now.round}: {now.stage}, {now.pieces_done} of {now.pieces} pieces"
        self.so_far = _drawn(now.patterns) if now.patterns else None


class LearnRun(_MiningRun):
    kind = "learn"

    def __init__(self, request: dict[str, Any], control: Control) -> None:
        super().__init__(control)
        self.query = read_pattern(request.pop("query")) if "query" in request else None
        self._options = read_options(LearnOptions, request, query=self.query)

    async def work(self, endpoint: Endpoint) -> Outcome:
        result = await learn(endpoint, self._options, self.control, self._note)
        self.result = result.to_json() | _drawn(result.patterns)
        return result.outcome

    def _note(self, now: LearnProgress) -> None:
        self.progress = now.stage.capitalize()
        self.so_far = _drawn(now.patterns) if now.patterns else None


class LikeRun(_MiningRun):
    kind = "like"

    def __init__(self, request: dict[str, Any], control: Control) -> None:
        super().__init__(control)
        self._options = read_options(LikeOptions, {"ids": []} | request)
        check_listed(self._options.k, self.kind)

    async def work(self, endpoint: Endpoint) -> Outcome:
        result = await find_like(endpoint, self._options, self.control, self._note)
        self.result = result.to_json()
        return result.outcome

    def _note(self, now: LikeProgress) -> None:
        shortlisted = f"{now.shortlisted:,} groups shortlisted"
        self.progress = "Building the features" if now.stage == "features" else shortlisted


class CentralityRun(_MiningRun):
    kind = "centrality"

    def __init__(self, request: dict[str, Any], control: Control) -> None:
        super().__init__(control)
        self._options = read_options(CentralityOptions, request)
        check_listed(self._options.k, self.kind)

    async def work(self, endpoint: Endpoint) -> Outcome:
        result = await rank_brokers(endpoint, self._options, self.control, self._note)
        self.result = result.to_json()
        return result.outcome

    def _note(self, now: CentralityProgress) -> None:
        self.progress = f"{now.sources_used:,} of {now.sources_planned:,} sources"
        self.so_far = {
            "nodes": [vars(leader) for leader in now.leaders],
            "exact_bytes": now.exact_bytes,
        }
