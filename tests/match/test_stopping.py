"""A stopped query's best so far is fetched without a search running beside it."""

import asyncio

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.graph.background import PlantOptions
from p2pmatch.graph.planted import plant
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.jobs.match.searcher import Searcher
from p2pmatch.jobs.match.worker import MatchWorker
from p2pmatch.query.text import parse_text


def test_a_stop_halts_the_search_before_its_matches_are_explained(monkeypatch):
    events = []

    def record(kind, name):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given: events.append(name) or method(*given))

    record(Searcher, "close")
    record(MatchWorker, "_explain")

    async def main():
        control, query = Control(), parse_text("(a)--(b)--(c)--(d)--(e)")
        async with local_endpoint(plant(PlantOptions(nodes=300)).whole) as endpoint:
            return await find_matches(
                endpoint,
                query,
                MatchOptions(k=None),
                control,
                lambda now: now.found and control.stop.set(),
            )

    result = asyncio.run(main())
    assert result.status == "stopped"
    assert events[0] == "close"
    assert "_explain" in events
