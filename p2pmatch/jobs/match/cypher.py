"""The originator of a Cypher query, whose answer is rows.

A sole searcher may send the rows themselves. Otherwise the searchers send lines of keys, which are
added up and given to a `Tabulator` here.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from p2pmatch.errors import InputError
from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.match.algorithm.groups import Lines, returned_columns
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.model import MatchResult
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.jobs.match.pool import SearcherPool
from p2pmatch.jobs.match.tabulator import MOST_ROWS, Tabulator
from p2pmatch.query.expressions import Returns


class CypherOriginator(MatchOriginator):
    """Its rows rest only on live shards. After a stop they are of the matches reported so far."""

    _rows: tuple[int, Sequence[Sequence[Any]]] = -1, ()
    """With how many shards had been lost."""

    @property
    def _returns(self) -> Returns:
        assert self._pattern.query.returns
        return self._pattern.query.returns

    async def salvage(self, grace: float) -> None:
        if self.pool:
            self.tasks.cancel()
            self.pool.halt()
            with suppress(TimeoutError, ShardLostError):
                async with asyncio.timeout(0.8 * grace):
                    await self._tabulate(self.pool)

    def result(self) -> MatchResult:
        result, (lost, rows) = super().result(), self._rows
        kept = tuple(map(tuple, rows)) if lost == len(self.job.lost) else ()
        return replace(result, count=None, floor=None, columns=self._returns.names, rows=kept)

    def _matches(self) -> list[Match]:
        if self.pool:
            self.pool.listed()  # Notices a lost shard.
        return []

    async def _conclude(self, pool: SearcherPool) -> None:
        await self._tabulate(pool)
        if not (len(pool.listed()) or pool.count):
            await self._find_hint(pool)

    async def _tabulate(self, pool: SearcherPool) -> None:
        lines, lost = self._lines(pool), len(self.job.lost)
        if rows := pool.rows():
            self._rows = lost, rows
            return
        tabulator = Tabulator(self._pattern, self.job, self.job.live, {})
        if not self._returns.is_grouped and tabulator.most_rows(lines) > MOST_ROWS:
            raise InputError(
                f"there are {lines.counts.sum():,} rows, and the limit is {MOST_ROWS:,}; "
                "add LIMIT, DISTINCT or count(*)"
            )
        self._rows = lost, await tabulator.rows(lines)

    def _lines(self, pool: SearcherPool) -> Lines:
        columns = returned_columns(self._pattern)
        if not self._goal.count:
            found = pool.listed()
            return Lines(found.keys[:, columns], np.ones(len(found), np.int64), found.costs)
        if columns:
            return pool.lines()
        return Lines(np.empty((1, 0), np.uint64), np.array([pool.count], np.int64), np.zeros(1))
