"""Gives each node a home and its edges to that home, in three turns and with no central table.

A node's *registrar*, chosen by its key, hears how many of its edges each shard has, and names the
shard with most. So a split that follows the graph's communities moves only its border, and what a
peer takes on is in proportion to what it holds. Only keys travel.
"""

from collections.abc import Mapping

import numpy as np

from p2pmatch.arrays import Ints, Keys, run_heads
from p2pmatch.graph.segment import Segment
from p2pmatch.jobs.centrality.algorithm.home_graph import HomedEdges, HomeGraph, simple_edges
from p2pmatch.jobs.centrality.exchange import TurnExchange
from p2pmatch.jobs.centrality.messages import Degrees, LayOut, PackedEdges
from p2pmatch.jobs.core.packing import pack_array, pack_counts, unpack_array, unpack_counts

# Peak bytes while sorting out one edge in one direction, and one mention of a node.
_EDGE_BYTES = 96
_NODE_BYTES = 96


async def lay_out(segment: Segment, exchange: TurnExchange, how: LayOut) -> tuple[HomeGraph, Keys]:
    """This member's graph, and its *residents*: the nodes at home here, with an edge or not."""
    member = exchange.member
    compute, me = member.endpoint.compute, member.number
    others = [other for other in range(len(member.client.shards)) if other != me]
    ends = (segment.target, segment.source) if how.reverse else (segment.source, segment.target)

    member.require(_NODE_BYTES * segment.node_count + _EDGE_BYTES * segment.edge_count)
    source, target = await compute(lambda: simple_edges(*ends))
    homes = await _find_homes(segment.keys, source, target, exchange)
    held = HomedEdges(segment.keys, homes, source, target)

    packed = await compute(lambda: {home: PackedEdges.of(held.touching(home)) for home in others})
    packed = await exchange.swap(packed, PackedEdges)
    parts = await compute(lambda: [held.touching(me), *map(PackedEdges.unpack, packed.values())])
    edges = sum(len(part.source) for part in parts) * (2 if how.undirected else 1)
    nodes = segment.node_count + sum(len(part.keys) for part in parts)
    member.require(_NODE_BYTES * nodes + _EDGE_BYTES * edges + 8 * len(source))
    graph = await compute(lambda: HomeGraph.of(HomedEdges.union(parts), me, how.undirected))
    return graph, segment.keys[homes == me]


async def _find_homes(keys: Keys, source: Ints, target: Ints, exchange: TurnExchange) -> Ints:
    compute, members = exchange.member.endpoint.compute, len(exchange.member.client.shards)
    registrars = keys % np.uint64(members)

    def claim() -> dict[int, Degrees]:
        degrees = np.bincount(np.append(source, target), minlength=len(keys))
        return {
            registrar: Degrees(pack_array(keys[nodes], np.uint64), pack_counts(degrees[nodes]))
            for registrar, nodes in enumerate(registrars == member for member in range(members))
        }

    claims = await exchange.swap(await compute(claim), Degrees)
    claimed = sum(len(degrees.keys) // keys.itemsize for degrees in claims.values())
    exchange.member.require(_NODE_BYTES * (len(keys) + claimed) + 8 * len(source))
    verdicts = await exchange.swap(await compute(lambda: _judge(claims)), bytes)
    homes = np.empty(len(keys), np.int32)
    for registrar, verdict in verdicts.items():
        homes[registrars == registrar] = unpack_counts(verdict)
    return homes


def _judge(claims: Mapping[int, Degrees]) -> dict[int, bytes]:
    """For each member, the homes of the nodes that it claimed. A tie goes to the first member."""
    tables = [unpack_array(claim.keys, np.uint64) for claim in claims.values()]
    keys, members = np.concatenate(tables), np.repeat(list(claims), list(map(len, tables)))
    degrees = np.concatenate([unpack_counts(claim.counts) for claim in claims.values()])
    order = np.lexsort((members, -degrees, keys))
    winners = order[run_heads(keys[order])]
    homes = members[winners][keys[winners].searchsorted(keys)]
    return {member: pack_counts(homes[members == member]) for member in claims}
