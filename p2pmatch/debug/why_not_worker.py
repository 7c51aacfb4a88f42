"""A peer's half of "why not?": all that its shard has on one expected match."""

from functools import partial
from typing import Any

from p2pmatch.jobs.core.worker import Worker
from p2pmatch.jobs.match.algorithm.evidence import evidence_of, shorten
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.near_misses import edges_between, keys_with_gaps
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.query.document import parse_query


class WitnessWorker(Worker):
    async def opening(self) -> None:
        return None

    async def handle(self, operation: Any, body: Any) -> Any:
        """`body` has an id or None for each query node, then for each link's bridging nodes."""
        return await self.endpoint.compute(partial(self._testify, body))

    def _testify(self, ids: list[str | None]) -> Any:
        holder = Holder.of(Pattern(parse_query(self.spec.arguments)), self.shard)
        keys = keys_with_gaps(ids)
        evidence = evidence_of(holder, shorten(keys[None]))
        known = {
            segment.ids[number]
            for segment in self.shard.segments
            for number in segment.find(keys).tolist()
            if number >= 0
        }
        edges = [edge for pricing in holder.pricings for edge in edges_between(pricing, keys)]
        return [evidence.rows, evidence.edges, sorted(known), edges]
