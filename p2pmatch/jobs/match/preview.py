"""The answer over the quick peers, while a `match` waits for the others."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.model import Listeners, MatchResult


class Preview:
    """Shows a preview's lists, until the search of all peers has one that is as good."""

    def __init__(
        self, search: Callable[[Control, Listeners], Awaitable[MatchResult]], listeners: Listeners
    ) -> None:
        self._search, self._listeners = search, listeners
        self._shown: MatchResult | None = None
        self._overtaken = False
        streams = listeners.on_result and listeners.every_list
        self.listeners = replace(listeners, on_result=self._show_full if streams else None)
        """For the search of all peers."""

    async def run(self, control: Control) -> None:
        on_result = self._show if self._listeners.every_list else None
        listeners = Listeners(None, on_result, self._listeners.on_evidence)
        self._show(await self._search(control, listeners))

    def final(self, result: MatchResult) -> MatchResult:
        """A search that was stopped while it waited still has the preview to give."""
        shown = self._shown
        if result.status == "stopped" and shown and not self._overtaken and _beats(shown, result):
            return replace(shown, outcome=replace(shown.outcome, stats=result.stats))
        return result

    def _show(self, result: MatchResult) -> None:
        result = replace(result, outcome=replace(result.outcome, status="stopped"), floor=0.0)
        if self._listeners.on_result and not self._overtaken:
            self._shown = replace(result, hint=None)
            self._listeners.on_result(self._shown)

    def _show_full(self, result: MatchResult) -> None:
        self._overtaken = self._overtaken or not (self._shown and _beats(self._shown, result))
        if self._listeners.on_result and self._overtaken:
            self._listeners.on_result(result)


def _beats(one: MatchResult, other: MatchResult) -> bool:
    def merit(result: MatchResult) -> tuple[int, float]:
        return result.count or len(result.matches), -sum(match.cost for match in result.matches)

    return merit(one) > merit(other)
