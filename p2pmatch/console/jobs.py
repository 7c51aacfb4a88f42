"""The run of each job: a query, why a match was not among its answers, and the mining jobs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from p2pmatch.console.drawing import draw
from p2pmatch.console.runs import MOST_SHOWN, Run, check_listed, read_options, read_pattern
from p2pmatch.debug.model import WhyNot
from p2pmatch.debug.observer import Observer
from p2pmatch.debug.why_not import why_not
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
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.cautions import with_cautions
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions, MatchResult, Progress
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.checks import as_object, as_text
from p2pmatch.query.limits import MAX_NODES, MAX_TEXT
from p2pmatch.query.model import Query


class MatchRun(Run):
    kind = "match"
    query: Query

    def __init__(self, request: dict[str, Any], control: Control) -> None:
        super().__init__(control)
        self.query = read_pattern(request.pop("pattern", ""))
        self.options = read_options(MatchOptions, request)
        check_listed(self.options.k, "match")
        self.observer = Observer()
        self.result: MatchResult | None = None
        self._drawing = draw(self.query)

    async def work(self, endpoint: Endpoint) -> Outcome:
        result = await find_matches(
            endpoint,
            self.query,
            self.options,
            self.control,
            self._note_progress,
            self._note_result,
            observer=self.observer,
        )
        self.result = with_cautions(result, self.query, self.options)
        return result.outcome

    def _note_progress(self, now: Progress) -> None:
        self.progress = f"{now.found:,} found; nothing left under {now.floor:.3g}"

    def _note_result(self, result: MatchResult) -> None:
        self.result = result

    def shown(self) -> dict[str, Any]:
        result = self.result and _for_page(self.result)
        costs = [point.to_json() for point in self.observer.costs()]
        job = self.observer.job
        return {"result": result, "drawing": self._drawing, "costs": costs, "job": job}


def _for_page(result: MatchResult) -> dict[str, Any]:
    """Only the first of Cypher's rows. The CSV has them all."""
    first = replace(result, rows=result.rows and result.rows[:MOST_SHOWN])
    more: dict[str, Any] = {"matches": list(map(_with_differences, result.matches))}
    more |= {"shown": list(result.shown), "row_count": len(result.rows or ())}
    return first.to_json() | more


def _with_differences(match: Match) -> dict[str, Any]:
    return match.to_json() | {"differences": match.differences()}


class WhyNotRun(Run):
    kind = "why-not"
    query: Query

    def __init__(self, request: Mapping[str, Any], control: Control, search: MatchRun) -> None:
        super().__init__(control)
        self.query, self._search = search.query, search
        named = as_object(request.get("expected"), ("expected",), MAX_NODES, "ids")
        self._expected = {name: as_text(node, (name,), MAX_TEXT) for name, node in named.items()}
        self._answer: WhyNot | None = None

    async def work(self, endpoint: Endpoint) -> Outcome:
        search = self._search
        listed = search.result if search.outcome else None
        self._answer = await why_not(
            endpoint, self.query, self._expected, search.options, self.control, listed
        )
        return self._answer.outcome

    def shown(self) -> dict[str, Any]:
        answer = self._answer
        result = answer and answer.to_json() | answer.outcome.to_json()
        return {"result": result, "search": self._search.id}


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
