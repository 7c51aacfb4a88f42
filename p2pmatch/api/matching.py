"""Matching a pattern, in this process or on a network."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any, TypedDict, Unpack

from p2pmatch.api.arguments import QueryLike, as_path, as_query, as_shard, several
from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.api.waiting import wait_for
from p2pmatch.errors import InputError
from p2pmatch.graph.readers.values import plain_value
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match import find
from p2pmatch.jobs.match.algorithm.ranking import Distinct
from p2pmatch.jobs.match.cautions import with_cautions
from p2pmatch.jobs.match.model import MatchOptions, MatchResult
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.zmq.client import connect


class Reaching(TypedDict, total=False):
    """The keyword arguments of every call that asks a graph. Each is the flag of the same name."""

    join: Sequence[str]
    """In place of `data`: the address of any peer, or several."""
    key: Path | str | None
    timeout: float | None
    patience: float | None
    expect: Sequence[str]
    """Names of peers that must be covered."""


class Asking(Reaching, total=False):
    """The keyword arguments of the matching calls."""

    k: int | None
    """10 unless given; None lists all."""
    distinct: Distinct
    max_cost: float | None
    max_missing: int | None
    count: bool
    exact: bool
    per: str | None
    show: Sequence[str]


def find_matches(query: QueryLike, data: Any = None, **asking: Unpack[Asking]) -> MatchResult:
    """The best matches of a pattern in `data` (anything that `Graph` takes), or on a network.

    It also works where an event loop is running, as in a notebook. The work follows the number of
    candidates under the k-th cost, not the size of the graph.

    >>> import networkx
    >>> result = find_matches("(a)--(b)--(c)--(a)", networkx.complete_graph(4), count=True)
    >>> result.status, result.count
    ('proven', 4)
    """
    return wait_for(find_matches_async(query, data, **asking))


async def find_matches_async(
    query: QueryLike, data: Any = None, **asking: Unpack[Asking]
) -> MatchResult:
    """`find_matches`, for asyncio programs."""
    return await _find(query, data, asking, None)


async def stream_matches(
    query: QueryLike, data: Any = None, **asking: Unpack[Asking]
) -> AsyncGenerator[MatchResult, None]:
    """Ever better results, each `stopped`, and then the final one. Closing it ends the search."""
    results: asyncio.Queue[MatchResult | None] = asyncio.Queue()
    search = asyncio.create_task(_find(query, data, asking, results.put_nowait))
    search.add_done_callback(lambda _: results.put_nowait(None))
    try:
        while result := await results.get():
            yield result
        yield search.result()
    finally:
        search.cancel()
        await asyncio.wait([search])


async def _find(
    query: QueryLike, data: Any, asking: Asking, on_result: Callable[[MatchResult], None] | None
) -> MatchResult:
    for name in asking.keys() - Asking.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    asking = plain_value(asking)
    options = MatchOptions(
        k=asking.get("k", 10),
        distinct=asking.get("distinct", "sets"),
        max_cost=asking.get("max_cost"),
        count=asking.get("count", False),
        max_missing=asking.get("max_missing"),
        exact=asking.get("exact", False),
        per=asking.get("per"),
        show=tuple(several(asking.get("show", ()))),
    )
    pattern, control = as_query(query), control_of(asking)
    async with await open_endpoint(data, asking) as endpoint:
        result = await find.find_matches(endpoint, pattern, options, control, None, on_result)
    return with_cautions(result, pattern, options)


def control_of(asking: Reaching) -> Control:
    expect = tuple(several(asking.get("expect", ())))
    return Control(asking.get("timeout"), asking.get("patience"), expect=expect)


async def open_endpoint(data: Any, asking: Reaching) -> AbstractAsyncContextManager[Endpoint]:
    join = several(asking.get("join", ()))
    if (data is None) != bool(join):
        raise InputError("give either data or join")
    if join:
        return connect(join, key_file=as_path(asking.get("key")), timeout=asking.get("timeout"))
    return local_endpoint(await asyncio.to_thread(as_shard, data), threaded=True)
