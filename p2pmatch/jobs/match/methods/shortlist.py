"""Fetches the exact costs of the best-believed candidates, so that a decoder can use them."""

from collections.abc import Mapping

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, distinct, group_starts, run_heads
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.heard import Heard
from p2pmatch.jobs.match.algorithm.pattern import NOTHING, End, Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.questions import Question, Request, Share
from p2pmatch.jobs.match.algorithm.shapes import depths, ends_by_node
from p2pmatch.jobs.match.messages import ASK, MatchOpening
from p2pmatch.jobs.match.methods.messages import AMONG, only
from p2pmatch.network.messages import Operation

_EDGES_FOLLOWED = 16
"""From one node on one shard, when a shortlist is widened; a hub has too many to fetch."""
_NEIGHBOURS_KEPT = 3


def merge_best(offered: list[tuple[Keys, Floats]], count: int) -> Keys:
    """The best-believed keys of all propagators, best first."""
    keys, beliefs = map(np.concatenate, zip(*offered, strict=True))
    ranked: Keys = keys[np.lexsort((keys, beliefs))]
    return ranked[np.sort(np.unique(ranked, return_index=True)[1])[:count]]


class Shortlister:
    def __init__(self, job: Job[MatchOpening], pattern: Pattern, plan: Plan) -> None:
        self._job, self._pattern, self._plan = job, pattern, plan

    async def price(self, shortlist: list[Keys]) -> CandidateGraph:
        """A graph of just these candidates, with their costs and all the arcs between them."""
        pattern, graph = self._pattern, self._graph()
        for node, keys in enumerate(shortlist):
            graph.admit(node, keys)
        topics = [*range(pattern.size), *(end.topic for end in pattern.ends[::2])]
        wants = {topic: np.arange(len(shortlist[pattern.near(topic)])) for topic in topics}
        await self._ask(graph, AMONG, wants)
        return graph

    async def widen(self, shortlist: list[Keys], count: int) -> list[Keys]:
        """Add the cheapest neighbours of one node's best candidates, then theirs, and so on.

        Among ties, or under heavy noise, the best-believed candidates need not touch each other.
        """
        pattern, graph = self._pattern, self._graph()
        present = tuple(n for n, link in enumerate(pattern.links) if not link.absent)
        ends = ends_by_node(pattern, present)
        root = min(range(pattern.size), key=lambda node: max(depths(ends, node).values()))
        depth = depths(ends, root)
        graph.admit(root, shortlist[root])
        roots = len(shortlist[root])
        beam: dict[int, tuple[Ints, Floats]] = {root: (np.arange(roots), np.zeros(roots))}
        for level in range(max(depth.values())):
            outward = (end for node in beam if depth[node] == level for end in ends[node])
            steps = {end.far: end for end in outward if depth[end.far] > level}
            wants: dict[int, Ints] = {end.topic: beam[end.near][0] for end in steps.values()}
            await self._ask(graph, ASK, wants, _EDGES_FOLLOWED)
            wants = {node: np.arange(len(graph.candidates[node])) for node in steps}
            await self._ask(graph, ASK, wants)
            for node, end in steps.items():
                beam[node] = _follow(graph, end, *beam[end.near], count)
        return [
            distinct(np.append(keys, graph.candidates[node].keys[beam[node][0]]))
            for node, keys in enumerate(shortlist)
        ]

    def _graph(self) -> CandidateGraph:
        graph = CandidateGraph(self._pattern, self._plan, Share())
        for shard in self._job.lost:
            graph.withdraw(shard)
        return graph

    async def _ask(
        self,
        graph: CandidateGraph,
        operation: Operation[bytes, bytes],
        wants: Mapping[int, Ints],
        fan_out: int = 0,
    ) -> None:
        """Put the same questions, about these candidates by topic, to every shard."""
        pattern, shards, asked = self._pattern, self._job.live, []
        request = Request(Share(), fan_out, codec.key_bits_for(sum(self._plan.sizes)))
        for topic, numbers in sorted(wants.items()):
            if len(numbers):
                keys = graph.candidates[pattern.near(topic)].keys
                asked.append(numbers[keys[numbers].argsort()])
                budgets, by_term = np.full(len(numbers), NOTHING, np.uint8), self._plan.ragged
                request.questions.append(
                    Question(topic, keys[asked[-1]], budgets, topic in by_term)
                )
        packed = codec.pack_request(pattern, request)
        replies = await gather(self._job.ask(shard, operation, packed) for shard in shards)
        answers = [codec.unpack_reply(pattern, request, reply).answers for reply in replies]
        for question, numbers, *each in zip(request.questions, asked, *answers, strict=True):
            if operation == AMONG and question.topic >= pattern.size:
                # A stranger that shares a short key would come without its own links.
                far = graph.candidates[pattern.end(question.topic).far]
                each = [only(answer, far.find(answer.far) >= 0) for answer in each]
            heard = [Heard(shard, numbers, a) for shard, a in zip(shards, each, strict=True)]
            graph.hear(question.topic, heard)


def _follow(
    graph: CandidateGraph, end: End, parents: Ints, spent: Floats, count: int
) -> tuple[Ints, Floats]:
    """The far ends to go on from, and the cost of the cheapest way to each.

    Every parent's best neighbour comes before any parent's second, or few paths would reach a leaf.
    """
    arcs, so_far = graph.arcs[end.link], np.full(len(graph.candidates[end.near]), np.inf)
    so_far[parents] = spent
    near, far = arcs.ends[end.side], arcs.ends[1 - end.side]
    totals = so_far[near] + arcs.costs + graph.node_costs(end.far).usable[far]
    order = np.lexsort((totals, near))
    ranks = np.arange(len(order)) - group_starts(near, len(so_far))[near[order]]
    good = (ranks < _NEIGHBOURS_KEPT) & (totals[order] < np.inf)
    order = order[good][np.lexsort((totals[order[good]], ranks[good]))][: _NEIGHBOURS_KEPT * count]
    order = order[np.lexsort((totals[order], far[order]))]
    order = order[run_heads(far[order])]
    return far[order], totals[order]
