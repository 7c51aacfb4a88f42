"""The originator's questions to the live shards, about the features."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.core.messages import Metered, ReplicaSet
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.gathering.aliases import keys_at
from p2pmatch.jobs.like import messages as wire
from p2pmatch.jobs.like.algorithm.histograms import FEATURES
from p2pmatch.jobs.like.algorithm.scales import QuantileScale
from p2pmatch.jobs.like.overview import DataOverview
from p2pmatch.network.messages import Operation, Q, R
from p2pmatch.query.document import query_to_json
from p2pmatch.query.model import Query


class FeatureClient:
    """Every request names the same features: those of the shards that were live at its making."""

    def __init__(
        self, job: Job[wire.LikeOpening], overview: DataOverview, period: tuple[float, float]
    ) -> None:
        """Features are built from the transactions in `period`."""
        self.job, self.overview = job, overview
        held = sorted((job.shards[shard].check, tuple(job.answering(shard))) for shard in job.live)
        shards = [ReplicaSet(*each) for each in held]
        self.spec = wire.FeatureSpec(
            overview.digest, overview.columns, period, overview.grid, shards
        )

    @cached_property
    def look_seconds(self) -> float:
        """For a short search. A large graph or a slow link shows in the time taken so far."""
        job = self.job
        trip = max(
            job.endpoint.round_trip(p) for shard in job.live for p in job.shards[shard].peers
        )
        return 2 + 3 * job.seconds + 100 * trip

    def keys_of(self, ids: Sequence[str]) -> Keys:
        return keys_at(self.job.endpoint, ids)

    async def scales(self) -> list[QuantileScale]:
        """Of each feature, and last of amounts. The peers build the features if they must."""
        return (await self._ask(wire.SCALES, self.spec))[0]

    async def features(self, keys: Keys, columns: int = len(FEATURES)) -> Floats:
        """One row an account, all NaN if it has no transaction."""
        features = np.full((len(keys), columns), np.nan)
        asked = self.spec, pack_array(keys, np.uint64), columns
        for which, rows in await self._ask(wire.FEATURES, asked):
            found = unpack_array(rows, np.float64).reshape(-1, columns)
            features[unpack_array(which, np.uint32)] = found
        return features

    async def nearest(self, point: Floats, count: int) -> list[tuple[float, str, Floats]]:
        """Each shard's nearest accounts: distance, id and features."""
        found: list[tuple[float, str, Floats]] = []
        for ids, distances, rows in await self._ask(
            wire.NEAREST, (self.spec, point.tolist(), count)
        ):
            features = unpack_array(rows, np.float64).reshape(-1, len(FEATURES))
            found += zip(distances, ids, features, strict=True)
        return found

    async def transactions(
        self, keys: Keys, ends: Ints, periods: Floats, where: Query | None = None
    ) -> tuple[Ints, Floats, Floats]:
        """For each row of `ends`, what one of the `keys` paid another within that row's period.

        The three arrays are the row, the time and the amount of each transaction.
        """
        packed = pack_array(keys, "u8"), pack_array(ends, "u4"), pack_array(periods, "f8")
        question = wire.TransactionsOf(self.spec, *packed, query_to_json(where) if where else None)
        replies = await self._ask(wire.TRANSACTIONS, question)
        rows = np.concatenate([unpack_array(asked, np.uint32) for asked, _ in replies])
        values = [unpack_array(packed, np.float64).reshape(2, -1) for _, packed in replies]
        times, amounts = np.hstack(values)
        return rows.astype(np.intp), times, amounts

    async def _ask(self, operation: Operation[Q, Metered[R]], request: Q) -> list[R]:
        async def ask(shard: int) -> R:
            # Counted at once, for another shard may yet fail.
            return self.job.account(await self.job.ask(shard, operation, request))

        return await gather(map(ask, self.job.live))
