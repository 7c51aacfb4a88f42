"""Giving a running peer new data, and watching a network for new matches."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Generator, Sequence
from contextlib import AbstractAsyncContextManager, aclosing
from pathlib import Path
from typing import Any

from p2pmatch.api.arguments import QueryLike, as_path, as_query, as_shard, check_timeout, several
from p2pmatch.api.waiting import iterate, plain
from p2pmatch.errors import InputError
from p2pmatch.graph.readers import ReadOptions
from p2pmatch.graph.readers.options import USUAL
from p2pmatch.graph.readers.values import plain_value
from p2pmatch.jobs.add.originator import (
    BatchList,
    Deletion,
    Receipt,
    ask_for_batches,
    send_batch,
    send_deletion,
)
from p2pmatch.jobs.watch.originator import Sighting, WatchDistinct, WatchOptions, watch_matches
from p2pmatch.network.node import PassingNode
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.client import connect


async def add_async(
    data: Any,
    to: str,
    *,
    key: Path | str | None = None,
    name: str | None = None,
    options: ReadOptions = USUAL,
    timeout: float | None = None,
    join: Sequence[str] = (),
    replace: bool = False,
) -> Receipt:
    """Give the peer at `to` anything that `Graph` takes, read with `options`, as one batch.

    Returns once the batch is on that peer's disk; every query from then on sees it. A batch is
    taken whole or not at all, and adding it again only renews its age, so it is safe to retry.
    With `replace`, it takes the place of that peer's rows of the same ids, and of its edges with
    the same ends and label.
    `timeout` is how many seconds the peer may be silent. The cost follows the batch's size.
    With `join`, the address of any peer, `to` is a name, which also reaches a peer behind NAT.

        receipt = add("monday.csv", "10.0.0.5:7000", key="network.key")
        print(receipt.batch.id, receipt.new)
    """
    connecting = _connect_to(to, join, key, timeout)
    if name is None and isinstance(data, str | Path):
        name = Path(data).resolve().name
    shard = await asyncio.to_thread(as_shard, data, options, for_peer=True)
    segment = await asyncio.to_thread(lambda: shard.merged)
    async with connecting as node:
        return await send_batch(
            node, _recipient(node, to, join), segment, name or "", timeout, replace=replace
        )


add = plain(add_async)


async def delete_async(
    data: Any,
    to: str,
    *,
    key: Path | str | None = None,
    options: ReadOptions = USUAL,
    timeout: float | None = None,
    join: Sequence[str] = (),
) -> Deletion:
    """Delete from the peer at `to` the nodes and edges in `data`, which is as for `add`.

    A node that has a row in `data` loses its rows and edges. An edge takes with it those with the
    same ends and label, or with any label if it has none. All of them go, durably, or none.
    """
    connecting = _connect_to(to, join, key, timeout)
    shard = await asyncio.to_thread(as_shard, data, options, for_peer=True)
    segment = await asyncio.to_thread(lambda: shard.merged)
    async with connecting as node:
        return await send_deletion(node, _recipient(node, to, join), segment, timeout)


delete = plain(delete_async)


async def batches_async(
    to: str,
    *,
    remove: Sequence[str] = (),
    key: Path | str | None = None,
    timeout: float | None = None,
    join: Sequence[str] = (),
) -> BatchList:
    """The batches of the peer at `to`, once it has dropped those whose ids are in `remove`."""
    async with _connect_to(to, join, key, timeout) as node:
        return await ask_for_batches(node, _recipient(node, to, join), several(remove), timeout)


batches = plain(batches_async)


async def watch_async(
    query: QueryLike,
    join: Sequence[str],
    *,
    max_cost: float,
    key: Path | str | None = None,
    distinct: WatchDistinct = "sets",
    new_only: bool = False,
    on_notice: Callable[[str], None] | None = None,
    expect: Sequence[str] = (),
    ceased: bool = False,
    resume: Path | str | None = None,
    exact: bool = False,
    per: str | None = None,
    show: Sequence[str] = (),
) -> AsyncGenerator[Sighting, None]:
    """`watch`, for asyncio programs."""
    options = WatchOptions(
        plain_value(max_cost),
        distinct,
        new_only=new_only,
        expect=tuple(several(expect)),
        ceased=ceased,
        resume=as_path(resume),
        exact=exact,
        per=per,
        show=tuple(several(show)),
    )
    pattern = as_query(query)
    async with (
        connect(several(join), key_file=as_path(key)) as node,
        aclosing(watch_matches(node, pattern, options, on_notice)) as sightings,
    ):
        async for sighting in sightings:
            yield sighting


def watch(
    query: QueryLike,
    join: Sequence[str],
    *,
    max_cost: float,
    key: Path | str | None = None,
    distinct: WatchDistinct = "sets",
    new_only: bool = False,
    on_notice: Callable[[str], None] | None = None,
    expect: Sequence[str] = (),
    ceased: bool = False,
    resume: Path | str | None = None,
    exact: bool = False,
    per: str | None = None,
    show: Sequence[str] = (),
) -> Generator[Sighting, None, None]:
    """Each match that costs at most `max_cost`, once: those there now, then those that arise.

    It never ends, and waits out outages, of which `on_notice` is told. A change of a peer's data is
    searched from that change alone. With `ceased`, matches that stop holding are reported too.
    `resume` names a file that keeps what was reported, so that a later watch goes on from there; a
    sighting counts as reported once the next is asked for.

        for sighting in watch("(a:Person)-->(b:Company)", "10.0.0.5:7000", max_cost=0):
            print(sighting.match.nodes)
    """
    return iterate(
        watch_async(
            query,
            join,
            max_cost=max_cost,
            key=key,
            distinct=distinct,
            new_only=new_only,
            on_notice=on_notice,
            expect=expect,
            ceased=ceased,
            resume=resume,
            exact=exact,
            per=per,
            show=show,
        )
    )


def ways_to(to: str, join: Sequence[str]) -> list[str]:
    """The addresses to dial for the peer that `to` means."""
    if join:
        return [str(Address.parse(address)) for address in several(join)]
    try:
        return [str(Address.parse(to, "--to"))]
    except InputError as error:
        raise InputError(f"{error}. To give a name instead, add --join HOST:PORT") from None


def _connect_to(
    to: str, join: Sequence[str], key: Path | str | None, timeout: float | None
) -> AbstractAsyncContextManager[PassingNode]:
    check_timeout(timeout)
    return connect(ways_to(to, join), key_file=as_path(key), timeout=timeout)


def _recipient(node: PassingNode, to: str, join: Sequence[str]) -> str:
    if not join:
        return node.entry
    if to not in (member.name for member in node.members()):
        raise InputError(f"the network has no peer called {to!r}; see `p2pmatch peers`")
    return to
