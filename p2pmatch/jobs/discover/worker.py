"""The peer's half: work on one partition at a time, and answer the other members."""

import asyncio

from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.group import GroupMember, GroupWorker
from p2pmatch.jobs.core.worker import Worker, answers, computes
from p2pmatch.jobs.discover import messages
from p2pmatch.jobs.discover.algorithm.direction import follows_ids
from p2pmatch.jobs.discover.algorithm.partitions import Vocabulary
from p2pmatch.jobs.discover.algorithm.ranking import MotifCount, PackedSummary
from p2pmatch.jobs.discover.facts import PackedFacts
from p2pmatch.jobs.discover.miner import PartitionMiner
from p2pmatch.jobs.discover.originator import DiscoverRecipe
from p2pmatch.jobs.discover.partition_cache import PartitionCache, unmined_share
from p2pmatch.jobs.discover.partition_client import PartitionClient
from p2pmatch.jobs.discover.partition_server import PartitionServer
from p2pmatch.jobs.gathering.worker import GatheringWorker


class DiscoverMember(GroupMember):
    """Has only one partition's miner in memory at a time, and none from an earlier plan."""

    _miner: PartitionMiner | None = None
    _mining: asyncio.Task[None] | None = None

    def __init__(self, worker: Worker, client: ShardClient, attempt: int, number: int) -> None:
        super().__init__(worker, client, attempt, number)
        self._options = messages.DISCOVER.read_request(worker.spec.arguments)
        self._cache, self._vocabulary = PartitionCache(self, self._options), Vocabulary()

    def close(self) -> None:
        super().close()
        self._drop_miner()

    @computes(messages.SURVEY)
    def _survey(self, _: None) -> messages.Inventory:
        return self._cache.inventory()

    @computes(messages.RECALL)
    def _recall(self, directed: bool) -> list[PackedSummary | None]:
        return self._cache.recall(directed)

    @answers(messages.PLAN)
    async def _plan(self, plan: messages.RoundPlan) -> None:
        self._drop_miner()
        server = PartitionServer(self._cache, self._options, self._vocabulary, plan, self.number)
        self._partitions = PartitionClient(server, self)

    @answers(messages.MINE)
    async def _mine(self, asked: messages.Mine) -> messages.Mined:
        miner = self._miner_at(asked.position)
        mining = self._mining = self._mining or self.tasks.start(miner.mine())
        await asyncio.wait([mining], timeout=asked.wait)
        if mining.done():
            await self.finish(mining)
        summary = miner.summary.pack() if miner.summary else None
        return messages.Mined(mining.done(), miner.relabels, summary)

    @answers(messages.BORDER)
    async def _border(self, asked: messages.MotifsAt) -> None:
        await self._miner_at(asked.position).fetch_border(asked.motifs)

    @answers(messages.COUNT)
    async def _count(self, asked: messages.MotifsAt) -> list[MotifCount]:
        return await self._miner_at(asked.position).count(asked.motifs)

    @answers(messages.TELL)
    async def _tell(self, tell: messages.Tell) -> PackedFacts:
        return await self._partitions.reply(tell)

    def _miner_at(self, position: int) -> PartitionMiner:
        if self._miner is None or self._miner.position != position:
            self._drop_miner()
            self._miner = PartitionMiner(self._partitions, position, self.worker.host.limits.memory)
        return self._miner

    def _drop_miner(self) -> None:
        if self._mining:
            self._mining.cancel()
        self._miner = self._mining = None


class DiscoverWorker(GroupWorker, GatheringWorker):
    member_class, recipe = DiscoverMember, DiscoverRecipe()

    async def opening(self) -> messages.DiscoverOpening:
        options, shard = messages.DISCOVER.read_request(self.spec.arguments), self.shard

        def look() -> messages.DiscoverOpening:
            ordered = all(map(follows_ids, shard.segments))
            return messages.DiscoverOpening(ordered, unmined_share(shard, options))

        return await self.endpoint.compute(look)
