from itertools import product

import numpy as np
import pytest

from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.match.algorithm.asking import Want
from p2pmatch.jobs.match.algorithm.beliefs import Beliefs
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.minplus import Arcs
from p2pmatch.jobs.match.algorithm.pattern import NOTHING, Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.questions import Share
from p2pmatch.jobs.match.algorithm.ranking import Goal
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.query.document import parse_query
from tests.match.cases import Case
from tools.acceptance import reference

UNBOUNDED = (-1e3, 1e3)


def random_tree(rng, nodes=4, candidates=4):
    links = [tuple(rng.permutation([n, rng.integers(n)])) for n in range(1, nodes)]
    costs = [rng.random(candidates) for _ in range(nodes)]
    tables = [rng.random((candidates, candidates)) for _ in links]
    ends = tuple(np.indices((candidates, candidates)).reshape(2, -1))
    return links, costs, tables, [Arcs(ends, table.ravel()) for table in tables]


@pytest.mark.parametrize("seed", range(10))
def test_on_a_tree_beliefs_converge_to_the_min_marginals(seed):
    links, costs, tables, arcs = random_tree(np.random.default_rng(seed))
    beliefs = Beliefs(4, links, UNBOUNDED)
    for _ in range(40):
        beliefs.sweep(costs, arcs)
    exact = np.full((4, 4), np.inf)
    for chosen in product(range(4), repeat=4):
        total = sum(costs[node][candidate] for node, candidate in enumerate(chosen))
        total += sum(t[chosen[a], chosen[b]] for t, (a, b) in zip(tables, links, strict=True))
        exact[range(4), chosen] = np.minimum(exact[range(4), chosen], total)
    np.testing.assert_allclose(beliefs.smoothed, exact)
    assert beliefs.of_arcs(0, arcs[0]).min() == pytest.approx(exact.min())


def believe(schedule, late=None):
    """One link, whose arcs at each step are `schedule[step]`; the last news may be late."""
    beliefs, costs = Beliefs(2, [(0, 1)], UNBOUNDED, smoothing=0.3), [np.array([0.5, 0.25])] * 2
    for step, arcs in enumerate(schedule):
        delays = np.full(2, late) if late and step == len(schedule) - 1 else None
        late_messages = None if delays is None else {0: delays, 1: delays}
        beliefs.sweep(costs, [arcs], [np.full(2, 2.0)] * 2, late_messages=late_messages)
    return np.array(beliefs.smoothed)


@pytest.mark.parametrize("delay", [1, 2, 5])
def test_a_late_message_gives_the_belief_that_a_punctual_one_would(delay):
    old = Arcs((np.array([0]), np.array([0])), np.array([1.0]))
    new = Arcs((np.array([0, 1]), np.array([0, 1])), np.array([0.125, 0.75]))
    punctual = believe([old] * 2 + [new] * (delay + 1))
    delayed = [old] * (2 + delay) + [new]
    np.testing.assert_allclose(believe(delayed, late=delay), punctual)
    assert not np.allclose(believe(delayed), punctual)


def layered_case(seed):
    """Each query node can only be given nodes of its own layer, so distinctness never binds."""
    rng = np.random.default_rng(seed)
    rows = [
        {"id": f"{n}{i}", "label": n, "x": f"{rng.random():.3f}"} for n in "abc" for i in range(4)
    ]
    edges = [
        {"source": f"{a}{i}", "target": f"{b}{j}", "w": f"{rng.random():.3f}"}
        for a, b in ("ab", "cb")
        for i, j in product(range(4), repeat=2)
    ]
    near = {"near": 0.5, "scale": 1}
    document = {
        "nodes": {n: {"label": {"equals": n, "required": True}, "x": near} for n in "abc"},
        "links": [{"source": a, "target": b, "where": {"w": near}} for a, b in ("ab", "cb")],
    }
    return Case([(rows[::2], edges[::2]), (rows[1::2], edges[1::2])], document, None)


def searching(case):
    pattern = Pattern(parse_query(case.document))
    holders = [Holder.of(pattern, shard) for shard in case.shards()]
    plan = Plan.of(pattern, [holder.survey() for holder in holders])
    return Search(pattern, plan, Goal(1000, "mappings"), Share(), 1 << 30), holders


def settle(search, holders):
    """Until the search is done, and then until its beliefs stop moving."""
    spare_steps = 40
    while spare_steps:
        for asked in search.step():
            search.hear(asked, holders[asked.shard].reply(asked.request))
        spare_steps -= search.resting


def believed_and_true(search, case, folders):
    """Each candidate's belief, beside the cost of the best match through it."""
    priced = reference.mappings(reference.Graph(*folders), case.document)
    for node, name in enumerate("abc"):
        best = {match[name]: cost for cost, match in reversed(priced)}
        numbers = search.graph.candidates[node].find(keys_of(list(best)))
        yield search.dive.beliefs.smoothed[node][numbers] + search.dive.par, list(best.values())


@pytest.mark.parametrize("seed", range(3))
def test_a_search_over_shards_believes_the_min_marginals(seed, tmp_path):
    case = layered_case(seed)
    search, holders = searching(case)
    ask_every_link_from_both_ends(search, holders)
    for believed, true in believed_and_true(search, case, case.write(tmp_path)):
        np.testing.assert_allclose(believed, true, atol=1e-8)


def ask_every_link_from_both_ends(search, holders):
    settle(search, holders)
    everything = [
        Want(
            topic,
            np.arange(unlisted.shape[1]),
            np.full(unlisted.shape[1], NOTHING, np.uint8),
        )
        for topic, unlisted in enumerate(search.graph.unlisted)
    ]
    for asked in search._requests([0, 1], everything).values():
        search.hear(asked, holders[asked.shard].reply(asked.request))
    settle(search, holders)


def test_a_lost_shards_messages_leave_no_trace_in_the_smoothed_beliefs():
    search, holders = searching(layered_case(0))
    settle(search, holders)
    before = [each.copy() for each in search.dive.beliefs.smoothed]
    search.withdraw(1)
    search.step()
    for smoothed, current, earlier in zip(
        search.dive.beliefs.smoothed, search.dive.beliefs.current, before, strict=True
    ):
        np.testing.assert_allclose(smoothed, current, atol=1e-8)
        assert not np.allclose(smoothed, earlier)
