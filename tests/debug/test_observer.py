import json
import math
from dataclasses import replace
from itertools import pairwise

import pytest

from p2pmatch.debug.observer import Observer
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.algorithm import recorder
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.sim import Conditions, run_on
from tests.debug.office import planted
from tests.match.cases import CLOSE, random_case
from tests.match.running import match_on_peers
from tools.acceptance import reference


def observe(shards, query, options, observer=None, **network):
    observer = observer or Observer()

    def job(endpoint):
        return find_matches(endpoint, query, options, Control(), observer=observer)

    return run_on(shards, job, **network), observer


@pytest.mark.parametrize("seed", range(40))
def test_no_floor_is_above_the_cheapest_match_through_its_node(seed, tmp_path):
    case = random_case(seed, nodes=7)
    priced = reference.mappings(reference.Graph(*case.write(tmp_path)), case.document)
    # Disjoint matches rule out the nodes that earlier ones took, and the floors show that.
    distinct = case.options.distinct.replace("disjoint", "sets")
    _, observer = observe(case.shards(), case.query, replace(case.options, distinct=distinct))
    for name in case.document["nodes"]:
        cheapest = {nodes[name]: cost for cost, nodes in reversed(priced)}
        history = observer.beliefs(name)
        json.dumps(history.to_json(), allow_nan=False)
        assert history.steps
        for step in history.steps:
            assert len(step.candidates) == step.active
            assert sum(c.belief for c in step.candidates) == pytest.approx(
                min(step.active, 1), 1e-4
            )
            for candidate in step.candidates:
                assert candidate.floor <= cheapest.get(candidate.id, math.inf) + CLOSE


def test_beliefs_settle_on_the_best_matches_and_floors_rule_others_out():
    shards, query = planted()
    result, observer = observe(shards, query, MatchOptions(k=3, searchers=1))
    best = result.matches[0]
    for name in best.nodes:
        last = observer.beliefs(name).steps[-1]
        assert len(last.candidates) <= recorder.BEST_SHOWN + recorder.OTHERS_SHOWN
        assert best.nodes[name] in [candidate.id for candidate in last.candidates[:10]]
        assert max(candidate.floor for candidate in last.candidates) > best.cost
    with pytest.raises(InputError, match="no node"):
        observer.beliefs("nobody")


def test_the_floor_closes_in_on_the_cost_to_beat_while_the_query_runs():
    shards, query = planted()
    seen = []
    observer = Observer(lambda: seen.append(len(observer.costs())))
    result, _ = observe(shards, query, MatchOptions(k=3), observer, conditions=Conditions(0.1))
    points = observer.costs()
    assert any(2 < count < len(points) for count in seen)
    for early, late in pairwise(points):
        assert early.seconds <= late.seconds
        assert early.floor <= late.floor + CLOSE
        assert early.best >= late.best - CLOSE
        assert early.last >= late.last - CLOSE
    assert points[-1].best == result.matches[0].cost
    assert points[-1].floor == points[-1].last == result.matches[-1].cost


def test_observing_changes_neither_the_search_nor_its_bytes():
    shards, query = planted()
    options, still = MatchOptions(k=3), {"conditions": Conditions(0.001)}
    plain, (observed, _) = (
        match_on_peers(shards, query, options, **still),
        observe(shards, query, options, **still),
    )
    assert observed.matches == plain.matches
    assert observed.stats.bytes == pytest.approx(plain.stats.bytes, abs=4 * len(shards))


def test_a_long_history_is_thinned_evenly():
    points = []
    for step in range(1, 2001):
        points = recorder.thinned([*points, recorder.Point(step, 0, 0, 0, 0)], 64)
    steps = [point.step for point in points]
    assert (len(steps), steps[0], steps[-1]) == (64, 1, 2000)
    assert max(b - a for a, b in pairwise(steps)) < 3 * 2000 / 64
