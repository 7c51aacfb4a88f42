"""The originator's questions to the live shards, about the features of one recipe."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.like.algorithm.scales import Scale
from p2pmatch.jobs.like.algorithm.tallies import FEATURES
from p2pmatch.jobs.like.building import ask
from p2pmatch.jobs.like.messages import Recipe
from p2pmatch.jobs.like.survey import Survey


class Shards:
    def __init__(self, job: Job, survey: Survey, period: tuple[float, float]) -> None:
        """Features are built from the transactions in `period`."""
        self.job, self.survey = job, survey
        holdings = sorted(
            [holding.check, [peer for peer in holding.peers if peer not in job.silent]]
            for holding in (job.shards[shard] for shard in job.live)
        )
        self.recipe = Recipe(survey.digest, survey.columns, period, survey.clock, holdings)

    async def scales(self) -> list[Scale]:
        """Of each feature, and last of amounts. The peers build the features if they must."""
        replies = await self._ask("scales")
        return [Scale(*scale) for scale in replies[0]]

    async def features(self, keys: Keys, columns: int = len(FEATURES)) -> Floats:
        """One row an account, all NaN if it has no transaction."""
        features = np.full((len(keys), columns), np.nan)
        for which, rows in await self._ask("features", pack_array(keys, np.uint64), columns):
            found = unpack_array(rows, np.float64).reshape(-1, columns)
            features[unpack_array(which, np.uint32)] = found
        return features

    async def nearest(self, point: Floats, count: int) -> list[tuple[float, str, Floats]]:
        """Each shard's nearest accounts: distance, id and features."""
        found: list[tuple[float, str, Floats]] = []
        for ids, distances, rows in await self._ask("nearest", point.tolist(), count):
            features = unpack_array(rows, np.float64).reshape(-1, len(FEATURES))
            found += zip(distances, ids, features, strict=True)
        return found

    async def transactions(
        self, keys: Keys, ends: Ints, periods: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """For each row of `ends`, what one of the `keys` paid another within that row's period.

        The three arrays are the row, the time and the amount of each transaction.
        """
        replies = await self._ask(
            "transactions",
            pack_array(keys, np.uint64),
            pack_array(ends, np.uint32),
            pack_array(periods, np.float64),
        )
        rows = np.concatenate([unpack_array(asked, np.uint32) for asked, _ in replies])
        values = [unpack_array(packed, np.float64).reshape(2, -1) for _, packed in replies]
        times, amounts = np.hstack(values)
        return rows.astype(np.intp), times, amounts

    async def _ask(self, operation: str, *arguments: Any) -> Sequence[Any]:
        job = self.job
        return await gather(
            ask(job, shard, operation, self.recipe, *arguments) for shard in job.live
        )
