"""Gives each node a home and its edges to that home, in three turns and with no central table.

A node's *registrar*, chosen by its key, hears how many of its edges each shard has, and names the
shard with most. So a split that follows the graph's communities moves only its border, and what a
peer takes on is in proportion to what it holds. Only keys travel.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Ints, Keys, run_heads
from p2pmatch.graph.segment import Segment
from p2pmatch.jobs.centrality.algorithm.block import Block, Links, simple_edges
from p2pmatch.jobs.centrality.codec import (
    bundle,
    pack_keys,
    pack_links,
    pack_numbers,
    unbundle,
    unpack_keys,
    unpack_links,
    unpack_numbers,
)
from p2pmatch.jobs.centrality.turns import Exchange

# Peak bytes while sorting out one edge in one direction, and one mention of a node.
_EDGE_BYTES = 96
_NODE_BYTES = 96


@dataclass(frozen=True, eq=False)
class Layout:
    block: Block
    residents: Keys
    """Every node whose home is here, with an edge or not."""


async def lay_out(
    segment: Segment,
    exchange: Exchange,
    *,
    undirected: bool,
    reverse: bool,
    require: Callable[[int], None],
) -> Layout:
    """`require` is told the bytes that a step needs before it is taken, and may refuse."""
    compute, me = exchange.client.endpoint.compute, exchange.seat
    seats = range(len(exchange.client.shards))
    ends = (segment.target, segment.source) if reverse else (segment.source, segment.target)

    require(_NODE_BYTES * segment.node_count + _EDGE_BYTES * segment.edge_count)
    source, target = await compute(lambda: simple_edges(*ends))
    homes = await _find_homes(segment.keys, source, target, exchange, require)
    held = Links(segment.keys, homes, source, target)

    parcels = await compute(lambda: {s: pack_links(held.touching(s)) for s in seats if s != me})
    parcels = await exchange.swap(parcels)
    parts = await compute(lambda: [held.touching(me), *map(unpack_links, parcels.values())])
    edges = sum(len(part.source) for part in parts) * (2 if undirected else 1)
    nodes = segment.node_count + sum(len(part.keys) for part in parts)
    require(_NODE_BYTES * nodes + _EDGE_BYTES * edges + 8 * len(source))
    block = await compute(lambda: Block.of(Links.union(parts), me, undirected=undirected))
    return Layout(block, segment.keys[homes == me])


async def _find_homes(
    keys: Keys, source: Ints, target: Ints, exchange: Exchange, require: Callable[[int], None]
) -> Ints:
    compute, seats = exchange.client.endpoint.compute, len(exchange.client.shards)
    registrars = keys % np.uint64(seats)

    def claim() -> dict[int, bytes]:
        degrees = np.bincount(np.append(source, target), minlength=len(keys))
        lots = {seat: np.flatnonzero(registrars == seat) for seat in range(seats)}
        return {s: bundle([pack_keys(keys[i]), pack_numbers(degrees[i])]) for s, i in lots.items()}

    parcels = await exchange.swap(await compute(claim))
    claims = {seat: unbundle(parcel) for seat, parcel in parcels.items()}
    claimed = sum(len(unpack_keys(named)) for named, _ in claims.values())
    require(_NODE_BYTES * (len(keys) + claimed) + 8 * len(source))
    homes = np.empty(len(keys), np.int32)
    for seat, verdict in (await exchange.swap(await compute(lambda: _judge(claims)))).items():
        homes[registrars == seat] = unpack_numbers(verdict)
    return homes


def _judge(claims: Mapping[int, list[bytes]]) -> dict[int, bytes]:
    """For each seat, the homes of the nodes that it claimed. A tie goes to the first seat."""
    tables = [unpack_keys(named) for named, _ in claims.values()]
    keys, seats = np.concatenate(tables), np.repeat(list(claims), list(map(len, tables)))
    degrees = np.concatenate([unpack_numbers(counted) for _, counted in claims.values()])
    order = np.lexsort((seats, -degrees, keys))
    winners = order[run_heads(keys[order])]
    homes = seats[winners][keys[winners].searchsorted(keys)]
    return {seat: pack_numbers(homes[seats == seat]) for seat in claims}
