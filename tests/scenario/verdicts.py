"""Whether a result tells the truth, by the reference matcher, and whether a query was freed."""

import asyncio
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.match.cases import CLOSE, check_best, check_real, node_set
from tools.acceptance import reference

_SLOWEST_LEASE = 300
"""Seconds. A lease stretches with the round trip, which relays and loss bring to several."""
_JOB_MODULES = ("jobs/match/", "jobs/core/job.py", "jobs/core/host.py", "jobs/core/client.py")


@dataclass(frozen=True)
class Account:
    """One peer's data, as numbers of the case's tables."""

    held: frozenset
    owed: frozenset
    """Ever acknowledged, and not removed or retired."""
    suspect: bool = False
    """Its folder was swapped, so it may be named although nothing was lost."""
    obscure: bool = False
    """Before the query it joined late, or lost its memory. Then those who answer may have to name
    the peer that they cannot reach, in place of those that only it knows of."""


class Judge:
    """It knows nothing of directories, digests or states: only who was given which table."""

    def __init__(self, case):
        self._case = case
        self._graph = cache(self._read_graph)
        self._mappings = cache(lambda graph: reference.mappings(graph, case.document))
        self._confirmed = set()

    def one_table_each(self):
        """The ledger of peers p0, p1 and so on that hold the case's tables."""
        tables = self._case.tables
        held = (frozenset([tables.index(t)] if any(t) else []) for t in tables)
        return {f"p{number}": [Account(each, each)] for number, each in enumerate(held)}

    def check(self, result, ledger=None, *, interim=False):
        """`ledger` has each peer's accounts during the query. One choice of them must fit."""
        ledger, failures = ledger or self.one_table_each(), []
        for accounts in product(*ledger.values()):
            try:
                return self._check(result, dict(zip(ledger, accounts, strict=True)), interim)
            except AssertionError as failure:
                failures.append(failure)
        raise failures[0]

    def _check(self, result, accounts, interim):
        case = self._case
        searched = frozenset().union(*(accounts[peer].held for peer in result.peers.answered))
        graph = self._graph(searched)
        if not interim:
            self._check_names(result, accounts, searched)
        if result.status == "stopped":
            check_real(graph, case.document, result.matches)
            self._check_floor(graph, result)
            return
        assert result.floor is None
        claim = graph, result.count, tuple((m.cost, *m.nodes.items()) for m in result.matches)
        if claim not in self._confirmed:
            check_best(graph, case.document, case.options, result)
            self._confirmed.add(claim)

    def _read_graph(self, tables):
        held = replace(self._case, tables=[self._case.tables[table] for table in sorted(tables)])
        with TemporaryDirectory() as folder:
            return reference.Graph(*held.write(Path(folder)))

    def _check_names(self, result, accounts, searched):
        answered, missing = result.peers.answered, result.peers.missing
        unsearched = {peer for peer, account in accounts.items() if not account.owed <= searched}
        if result.status != "stopped":
            assert result.status == ("peers-missing" if missing else "proven")
            assert missing or not unsearched, f"a false proof, without the data of {unsearched}"
        # Where everyone knew everyone, there is no excuse for leaving a peer unnamed.
        if not any(account.obscure for account in accounts.values()):
            assert unsearched <= set(missing), f"{unsearched} not all named in {result.peers}"
        blamed = [peer for peer in missing if peer in answered and not accounts[peer].suspect]
        assert not blamed, f"{blamed} answered with all their data, but are named as missing"
        assert [absence.name for absence in result.outcome.absences] == list(missing)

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
