"""The peer's half: lay the graph out, and walk rounds of sources.

Laying out gives each node a home and its edges to that home, in three turns and with no central
table. A node's *registrar*, chosen by its key, hears how many of its edges each shard has, and
names the shard with most. So a split that follows the graph's communities moves only its border,
and what a peer takes on is in proportion to what it holds. Only keys travel.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from p2pmatch.arrays import Ints, Keys, locate, run_heads
from p2pmatch.graph.segment import Segment
from p2pmatch.jobs.centrality import messages
from p2pmatch.jobs.centrality.algorithm.home_graph import HomedEdges, HomeGraph, simple_edges
from p2pmatch.jobs.centrality.algorithm.pace import MemberLoad
from p2pmatch.jobs.centrality.algorithm.sampling import shuffled
from p2pmatch.jobs.centrality.algorithm.sweep import bytes_per_source
from p2pmatch.jobs.centrality.exchange import TurnExchange
from p2pmatch.jobs.centrality.messages import Degrees, LayOut, PackedEdges
from p2pmatch.jobs.centrality.originator import CentralityRecipe
from p2pmatch.jobs.centrality.walk import run_round, usable_cores
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.group import GroupMember, GroupWorker
from p2pmatch.jobs.core.packing import pack_array, pack_counts, unpack_array, unpack_counts
from p2pmatch.jobs.core.worker import Worker, answers
from p2pmatch.jobs.gathering.worker import GatheringWorker

# What a member keeps for each node whose home it is: key, sums, and the sorting of them.
_RESIDENT_BYTES = 64
# Peak bytes while sorting out one edge in one direction, and one mention of a node.
_EDGE_BYTES = 96
_NODE_BYTES = 96


class CentralityMember(GroupMember):
    """Holds the totals of the nodes whose home it is, and adds only whole rounds to them."""

    def __init__(self, worker: Worker, client: ShardClient, attempt: int, number: int) -> None:
        super().__init__(worker, client, attempt, number)
        self._exchange = TurnExchange(self)
        self._pool = ThreadPoolExecutor(usable_cores())

    def close(self) -> None:
        super().close()
        self._exchange.close()
        self._pool.shutdown(wait=False)

    @answers(messages.LAY_OUT)
    async def _lay_out(self, how: messages.LayOut) -> messages.LaidOut:
        segment = await self.endpoint.compute(lambda: self.worker.shard.merged)
        graph, residents = await lay_out(segment, self._exchange, how)
        self._graph, self._residents = graph, residents
        self._kept, each = graph.nbytes + _RESIDENT_BYTES * len(residents), bytes_per_source(graph)
        self.require(self._kept + each)
        self._totals = np.zeros((2, len(residents)))
        room = (self.worker.host.limits.memory - self._kept) // max(each, 1)
        load = MemberLoad(graph.own, graph.size, graph.edges, graph.shown, room, usable_cores())
        starts, known = graph.starts, residents[:0]
        if how.given is not None:
            known = _among(unpack_array(how.given, np.uint64), residents)
            starts = _among(known, starts)
        sampled = pack_array(shuffled(starts, how.seed)[: how.samples], np.uint64)
        return messages.LaidOut(load, len(starts), sampled, pack_array(known, np.uint64))

    @answers(messages.ROUND)
    async def _round(self, asked: messages.WalkFrom) -> messages.Leaders:
        depth = 0
        if self.number in asked.walkers:
            batches = await run_round(self._graph, asked, self._exchange, self._pool, self._kept)
            places = locate(self._residents, self._graph.keys)
            self._totals[0, places] += sum(batch.sums for batch in batches)
            self._totals[1, places] += sum(batch.squares for batch in batches)
            depth = max(batch.depth for batch in batches)
        return await self.endpoint.compute(lambda: self._leaders(depth, asked.k))

    @answers(messages.PULL)
    async def _pull(self, pull: messages.Pull) -> tuple[bytes, bool]:
        return await self._exchange.hand_over(pull)

    def _leaders(self, depth: int, k: int | None) -> messages.Leaders:
        segment = self.worker.shard.merged
        best = np.argsort(-self._totals[0], kind="stable")[:k]
        ids = segment.ids.take(segment.find(self._residents[best]))
        return messages.Leaders(depth, ids, pack_array(self._totals[:, best], np.float64))


class CentralityWorker(GroupWorker, GatheringWorker):
    member_class, recipe = CentralityMember, CentralityRecipe()


def _among(wanted: Keys, ordered: Keys) -> Keys:
    return wanted[locate(ordered, wanted) >= 0]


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
