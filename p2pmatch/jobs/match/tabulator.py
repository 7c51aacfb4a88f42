"""Makes Cypher's rows from lines of keys, each with the number of matches that it stands for.

It fetches the returned attributes, then groups, sorts and cuts. A sole searcher does this itself,
since its mirrors have most of those attributes and rows are usually far fewer than lines.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Keys, distinct
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.core.packing import pack_ascending, unpack_ascending
from p2pmatch.jobs.match.algorithm.evidence import shorten
from p2pmatch.jobs.match.algorithm.groups import Lines, Rows, returned_columns
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.returned import cells_of, column_of
from p2pmatch.jobs.match.details_codec import unpack_values
from p2pmatch.jobs.match.messages import CELLS
from p2pmatch.query.expressions import Returns, Variable
from p2pmatch.query.projection import first_lines, project
from p2pmatch.query.values import Values

MOST_ROWS = 20_000_000
_KEYS_A_REQUEST = 100_000
_BYTES_A_CELL = 120
"""Of memory, for a cell of a line or of a row, with the copies that sorting takes."""


class Tabulator:
    """Reads only the `live` shards: from their `holders` in this process, or else by asking."""

    def __init__(
        self,
        pattern: Pattern,
        client: ShardClient,
        live: Sequence[int],
        holders: Mapping[int, Holder],
    ) -> None:
        assert pattern.query.returns
        self._pattern, self._returns = pattern, pattern.query.returns
        self._client, self._live, self._holders = client, live, holders

    def most_rows(self, lines: Lines) -> int:
        most = len(lines) if self._returns.is_grouped else int(lines.counts.sum())
        return most if self._returns.limit is None else min(most, self._returns.limit)

    def fits(self, lines: Lines, memory: int) -> bool:
        rows, width = self.most_rows(lines), len(self._returns.items)
        return rows <= MOST_ROWS and _BYTES_A_CELL * width * max(len(lines), rows) <= memory

    async def rows(self, lines: Lines) -> Rows:
        returns = self._returns
        table: dict[Variable, Values | NDArray[Any]] = {}
        if returns.limit is not None and not returns.is_grouped:
            # Each key of ORDER BY is needed only of the lines that the earlier ones leave in reach.
            for count, (key, _) in enumerate(returns.order, 1):
                if key.variable and key.variable not in table:
                    table[key.variable] = await self._column(key.variable, lines)
                cut = partial(first_lines, replace(returns, order=returns.order[:count]), table)
                costs = lines.costs if count == len(returns.order) else None
                kept = await self._client.endpoint.compute(partial(cut, costs))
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
        rows: Rows = (await self._client.endpoint.compute(projected))["rows"]
        for place, output in enumerate(returns.outputs):
            if output.variable in named_later and output.variable and not output.aggregate:
                keys = np.array([int(row[place]) for row in rows], np.uint64)
                ids = await self._fetch(output.variable, keys, keys, None)
                for row, name in zip(rows, ids.cells.take(ids.codes), strict=True):
                    row[place] = name
        return rows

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
        firsts = np.unique(keys, True)[1]
        owners, values = [np.empty(0, np.uint64)], [Values.missing(0)]
        for start in range(0, len(firsts), _KEYS_A_REQUEST):
            some = firsts[start : start + _KEYS_A_REQUEST]
            asked = nodes[some], keys[some if variable.part == "link" else slice(0)]
            short = distinct(shorten(asked[0])), distinct(shorten(asked[1]))
            for each in await gather(self._ask(shard, variable, *short) for shard in self._live):
                owners.append(each[0])
                values.append(each[1])
        told = np.concatenate(owners), Values.concatenate(values)
        return column_of(self._pattern, variable, told, keys, marks)

    async def _ask(
        self, shard: int, variable: Variable, nodes: Keys, edges: Keys
    ) -> tuple[Keys, Values]:
        holder = self._holders.get(shard)
        if holder and (variable.is_id or variable in self._pattern.mirrored):
            look_up = partial(cells_of, holder, variable, nodes, edges)
            return await self._client.endpoint.compute(look_up)
        asked = (
            self._returns.variables.index(variable),
            pack_ascending(nodes),
            pack_ascending(edges),
        )
        packed, cells = await self._client.ask(shard, CELLS, asked)
        keys = unpack_ascending(packed).view(np.uint64)
        return keys, unpack_values(cells, len(keys))


def _only_naming(returns: Returns) -> list[Variable]:
    """The ids whose text decides neither a row's place nor its numbers."""
    read = {key.variable for key, _ in returns.order if key.aggregate != "count"}
    read |= {item.variable for item in returns.items if item.aggregate not in (None, "count")}
    return [variable for variable in returns.variables if variable.is_id and variable not in read]
