"""The job behind "why not?": each shard gives all that it has on one expected match."""

from p2pmatch.jobs.core.job import Job
from p2pmatch.jobs.core.messages import JobKind
from p2pmatch.jobs.core.originator import Originator
from p2pmatch.jobs.core.worker import Worker, computes
from p2pmatch.jobs.match.algorithm.evidence import Evidence, evidence_of, shorten
from p2pmatch.jobs.match.algorithm.explain import Peers
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.why_not import NearMiss, edges_between, keys_with_gaps
from p2pmatch.jobs.match.messages import QueryDocument
from p2pmatch.network.messages import Message, Operation


class ShardFacts(Message, frozen=True):
    evidence: Evidence
    known_ids: list[str]
    edges: list[NearMiss]


WHY_NOT = JobKind[QueryDocument, None]("why-not")
_LOOK_UP = Operation[list[str | None], ShardFacts]("testify")  # Named as in saved traces.
"""Given an id or None for each query node, then for each link's bridging nodes."""


class WhyNotOriginator(Originator[None, list[tuple[Peers, ShardFacts]]]):
    def __init__(self, job: Job[None], ids: list[str | None]) -> None:
        super().__init__(job)
        self._ids = ids
        self._replies: list[tuple[Peers, ShardFacts]] = []

    async def attempt(self) -> None:
        peers = [self.job.shards[shard].peers for shard in self.job.live]
        self._replies += zip(peers, await self.job.ask_all(_LOOK_UP, self._ids), strict=True)

    def result(self) -> list[tuple[Peers, ShardFacts]]:
        return self._replies


class WhyNotWorker(Worker):
    @computes(_LOOK_UP)
    def _look_up(self, ids: list[str | None]) -> ShardFacts:
        holder = Holder.of(Pattern.from_json(self.spec.arguments), self.shard)
        keys = keys_with_gaps(ids)
        evidence = evidence_of(holder, shorten(keys[None]))
        known = {
            segment.ids[number]
            for segment in self.shard.segments
            for number in segment.find(keys).tolist()
            if number >= 0
        }
        edges = [edge for pricing in holder.pricings for edge in edges_between(pricing, keys)]
        return ShardFacts(evidence, sorted(known), edges)
