"""Whether a result tells the truth, by the reference matcher, and whether a query was freed."""

import asyncio
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.match.cases import CLOSE, check_best, check_real, node_set
from tools.acceptance import reference

_SLOWEST_LEASE = 300
"""Seconds. A lease stretches with the round trip, which relays and loss bring to several."""
_JOB_MODULES = ("protocol/matching/", "protocol/job.py", "protocol/host.py", "protocol/client.py")


class Judge:
    """For a case whose shards are held by the peers p0, p1 and so on."""

    def __init__(self, case):
        self._case = case
        names = [f"p{number}" for number in range(len(case.tables))]
        self._digests = {n: s.digest for n, s in zip(names, case.shards(), strict=True)}
        self._graph = cache(self._read_graph)
        self._mappings = cache(lambda graph: reference.mappings(graph, case.document))
        self._confirmed = set()

    def check(self, result, left=()):
        """`left` are the peers that left cleanly before the query."""
        self._check_names(result, left)
        case, graph = self._case, self._graph(result.peers.answered)
        if result.status == "stopped":
            self.check_interim(result)
            return
        assert result.floor is None
        claim = graph, result.count, tuple((m.cost, *m.nodes.items()) for m in result.matches)
        if claim not in self._confirmed:
            check_best(graph, case.document, case.options, result)
            self._confirmed.add(claim)

    def check_interim(self, result):
        graph = self._graph(result.peers.answered)
        check_real(graph, self._case.document, result.matches)
        self._check_floor(graph, result)

    def _read_graph(self, peers):
        held = replace(self._case, tables=[self._case.tables[int(peer[1:])] for peer in peers])
        with TemporaryDirectory() as folder:
            return reference.Graph(*held.write(Path(folder)))

    def _check_names(self, result, left):
        answered, missing = result.peers.answered, result.peers.missing
        covered = {self._digests[peer] for peer in answered}
        unsearched = {peer for peer, digest in self._digests.items() if digest not in covered}
        assert set(missing) == unsearched - set(left), f"wrong peers named: {result.peers}"
        if result.status != "stopped":
            assert result.status == ("peers-missing" if missing else "proven")

    def _check_floor(self, graph, result):
        """Whatever costs less than the floor is listed, unless the list is full of better."""
        options, floor = self._case.options, result.floor
        priced = self._mappings(graph)
        if options.max_cost is not None:
            priced = [pair for pair in priced if pair[0] <= options.max_cost + CLOSE]
        if options.count:
            assert result.count <= len(priced), "more were counted than there are"
            return
        if len(result.matches) == options.k:
            floor = min(floor, result.matches[-1].cost)
        if options.distinct == "disjoint":
            taken = {node for match in result.matches for node in node_set(match.nodes)}
            priced, listed = [pair for pair in priced if not node_set(pair[1]) & taken], []
        else:
            listed = [match.cost for match in result.matches]
        if options.distinct == "sets":
            priced = reference.distinct_sets(priced)
        owed = Counter(round(cost, 6) for cost, _ in priced if cost < floor - CLOSE)
        unlisted = owed - Counter(round(cost, 6) for cost in listed)
        assert not unlisted, f"a match at {min(unlisted)} is unlisted under the floor {floor}"


async def check_nothing_is_left(network, within=_SLOWEST_LEASE):
    """Once its lease is over, no peer holds anything of a query whose originator has gone."""
    for _ in range(within):
        if not (left := _leftovers(network)):
            return
        await asyncio.sleep(1)
    raise AssertionError(f"state has leaked: {left}")


def _leftovers(network):
    jobs = [f"a job on {name}" for name in network.running if network.peers[name].host.workers]
    code = [task.get_coro().cr_code for task in asyncio.all_tasks()]
    return jobs + [c.co_qualname for c in code if any(m in c.co_filename for m in _JOB_MODULES)]
