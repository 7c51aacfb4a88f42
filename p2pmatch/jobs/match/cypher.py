"""The originator of a Cypher query, whose answer is rows.

The search gives lines of keys, each with the number of matches that it stands for. Only then are
the returned attributes fetched, and the lines grouped, sorted and cut.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Keys, distinct
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.core.packing import pack_ascending, unpack_ascending
from p2pmatch.jobs.match.algorithm.evidence import shorten
from p2pmatch.jobs.match.algorithm.groups import Lines, returned_columns
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.algorithm.returned import column_of
from p2pmatch.jobs.match.details_codec import unpack_values
from p2pmatch.jobs.match.messages import CELLS
from p2pmatch.jobs.match.model import MatchResult
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.jobs.match.pool import SearcherPool
from p2pmatch.query.expressions import Returns, Variable
from p2pmatch.query.projection import first_lines, project
from p2pmatch.query.values import Values

MOST_ROWS = 20_000_000
_KEYS_A_REQUEST = 100_000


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
        returns, lines, lost = self._returns, self._lines(pool), len(self.job.lost)
        total = int(lines.counts.sum())
        if (
            not returns.is_grouped
            and returns.limit != 0
            and min(total, returns.limit or total) > MOST_ROWS
        ):
            raise InputError(
                f"there are {total:,} rows, and the limit is {MOST_ROWS:,}; "
                "add LIMIT, DISTINCT or count(*)"
            )
        table: dict[Variable, Values | NDArray[Any]] = {}
        if returns.limit is not None and not returns.is_grouped:
            # Only what they are sorted by is needed of the lines that LIMIT will cut.
            for variable in {key.variable: None for key, _ in returns.order if key.variable}:
                table[variable] = await self._column(variable, lines)
            kept = first_lines(returns, table, lines.costs)
            lines, table = lines.where(kept), {v: column[kept] for v, column in table.items()}
        # Keys group the lines as ids would, so only the ids of the rows that remain are fetched.
        named_later = _only_naming(returns) if returns.is_grouped and returns.limit else []
        for variable in named_later:
            keys, codes = np.unique(self._keys(lines, variable.position), return_inverse=True)
            table[variable] = Values.of([*map(str, keys.tolist())])[codes]
        for variable in returns.variables:
            if variable not in table:
                table[variable] = await self._column(variable, lines)
        projected = partial(project, returns, table, lines.counts, lines.costs)
        rows = (await self.job.endpoint.compute(projected))["rows"]
        for place, output in enumerate(returns.outputs):
            if output.variable in named_later and output.variable and not output.aggregate:
                keys = np.array([int(row[place]) for row in rows], np.uint64)
                ids = await self._fetch(output.variable, keys, keys, None)
                for row, name in zip(rows, ids.cells.take(ids.codes), strict=True):
                    row[place] = name
        self._rows = lost, rows

    def _lines(self, pool: SearcherPool) -> Lines:
        columns = returned_columns(self._pattern)
        if not self._goal.count:
            found = pool.listed()
            return Lines(found.keys[:, columns], np.ones(len(found), np.int64), found.costs)
        if columns:
            return pool.lines()
        return Lines(np.empty((1, 0), np.uint64), np.array([pool.count], np.int64), np.zeros(1))

    def _keys(self, lines: Lines, column: int) -> Keys:
        return lines.keys[:, returned_columns(self._pattern).index(column)]

    async def _column(self, variable: Variable, lines: Lines) -> Values | Keys:
        pattern, marks = self._pattern, None
        if variable.part == "link":
            nodes = self._keys(lines, pattern.links[variable.position].source)
            keys = self._keys(lines, pattern.column(Variable("link", variable.position)))
        else:
            nodes = keys = self._keys(lines, variable.position)
            if variable in pattern.choices:
                marks = self._keys(lines, pattern.column(variable))
        return await self._fetch(variable, nodes, keys, marks) if variable.attribute else keys

    async def _fetch(
        self, variable: Variable, nodes: Keys, keys: Keys, marks: Keys | None
    ) -> Values:
        """The values of some nodes, which are then also the `keys`, or of edges at those nodes."""
        number, firsts = self._returns.variables.index(variable), np.unique(keys, True)[1]
        owners, values = [np.empty(0, np.uint64)], [Values.missing(0)]
        for start in range(0, len(firsts), _KEYS_A_REQUEST):
            some = firsts[start : start + _KEYS_A_REQUEST]
            asked = nodes[some], keys[some if variable.part == "link" else slice(0)]
            short = [pack_ascending(distinct(shorten(each))) for each in asked]
            for packed, cells in await self.job.ask_all(CELLS, (number, short[0], short[1])):
                owners.append(unpack_ascending(packed).view(np.uint64))
                values.append(unpack_values(cells, len(owners[-1])))
        told = np.concatenate(owners), Values.concatenate(values)
        return column_of(self._pattern, variable, told, keys, marks)


def _only_naming(returns: Returns) -> list[Variable]:
    """The ids whose text decides neither a row's place nor its numbers."""
    read = {key.variable for key, _ in returns.order if key.aggregate != "count"}
    read |= {item.variable for item in returns.items if item.aggregate not in (None, "count")}
    return [variable for variable in returns.variables if variable.is_id and variable not in read]
