"""The peer's half: lay the graph out, and walk rounds of sources."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from p2pmatch.arrays import Keys, locate
from p2pmatch.jobs.centrality import messages
from p2pmatch.jobs.centrality.algorithm.pace import MemberLoad
from p2pmatch.jobs.centrality.algorithm.sampling import shuffled
from p2pmatch.jobs.centrality.algorithm.sweep import bytes_per_source
from p2pmatch.jobs.centrality.exchange import TurnExchange
from p2pmatch.jobs.centrality.layout import lay_out
from p2pmatch.jobs.centrality.rounds import run_round, usable_cores
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.group import GroupMember, GroupWorker
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.core.worker import Worker, answers

# What a member keeps for each node whose home it is: key, sums, and the sorting of them.
_RESIDENT_BYTES = 64


class CentralityMember(GroupMember):
    """Holds the totals of the nodes whose home it is, and adds only whole rounds to them."""

    def __init__(self, worker: Worker, client: ShardClient, attempt: int, number: int) -> None:
        super().__init__(worker, client, attempt, number)
        self._exchange = TurnExchange(self)
        self._pool = ThreadPoolExecutor(usable_cores())

    def close(self) -> None:
        super().close()
        self._exchange.close()
        self._pool.shutdown(wait=False)

    @answers(messages.LAY_OUT)
    async def _lay_out(self, how: messages.LayOut) -> messages.LaidOut:
        segment = await self.endpoint.compute(lambda: self.worker.shard.merged)
        graph, residents = await lay_out(segment, self._exchange, how)
        self._graph, self._residents = graph, residents
        self._kept, each = graph.nbytes + _RESIDENT_BYTES * len(residents), bytes_per_source(graph)
        self.require(self._kept + each)
        self._totals = np.zeros((2, len(residents)))
        room = (self.worker.host.limits.memory - self._kept) // max(each, 1)
        load = MemberLoad(graph.own, graph.size, graph.edges, graph.shown, room, usable_cores())
        starts, known = graph.starts, residents[:0]
        if how.given is not None:
            known = _among(unpack_array(how.given, np.uint64), residents)
            starts = _among(known, starts)
        sampled = pack_array(shuffled(starts, how.seed)[: how.samples], np.uint64)
        return messages.LaidOut(load, len(starts), sampled, pack_array(known, np.uint64))

    @answers(messages.ROUND)
    async def _round(self, asked: messages.WalkFrom) -> messages.Leaders:
        depth = 0
        if self.number in asked.walkers:
            batches = await run_round(self._graph, asked, self._exchange, self._pool, self._kept)
            places = locate(self._residents, self._graph.keys)
            self._totals[0, places] += sum(batch.sums for batch in batches)
            self._totals[1, places] += sum(batch.squares for batch in batches)
            depth = max(batch.depth for batch in batches)
        return await self.endpoint.compute(lambda: self._leaders(depth, asked.k))

    @answers(messages.PULL)
    async def _pull(self, pull: messages.Pull) -> tuple[bytes, bool]:
        return await self._exchange.hand_over(pull)

    def _leaders(self, depth: int, k: int | None) -> messages.Leaders:
        segment = self.worker.shard.merged
        best = np.argsort(-self._totals[0], kind="stable")[:k]
        ids = segment.ids.take(segment.find(self._residents[best]))
        return messages.Leaders(depth, ids, pack_array(self._totals[:, best], np.float64))


class CentralityWorker(GroupWorker):
    member_class = CentralityMember


def _among(wanted: Keys, ordered: Keys) -> Keys:
    return wanted[locate(ordered, wanted) >= 0]
