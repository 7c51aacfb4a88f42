"""Phases, Viterbi, and the ranking of planted groups."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest

from p2pmatch.jobs.like.algorithm.phase_model import change_points
from p2pmatch.jobs.like.algorithm.viterbi import Chain
from p2pmatch.jobs.like.model import LikeOptions
from tests.like.planting import DAY, Setting, plant, shard_of
from tests.like.running import like_here

SMALL = Setting(accounts=1000, background=4000, decoys=21)


def fan(name, start, amount=500, size=3):
    """One step a transaction: out to each middleman, a pause, and in from each."""
    middle = [f"{name}{number}" for number in range(size)]
    out = [(f"{name}-source", each, amount, start + n) for n, each in enumerate(middle)]
    return out + [(each, f"{name}-sink", amount, start + 10 + n) for n, each in enumerate(middle)]


def ids_of(rows):
    return tuple(dict.fromkeys(end for row in rows for end in row[:2]))


@pytest.mark.parametrize("seed", range(5))
def test_viterbi_finds_the_cheapest_of_all_paths(seed):
    random = np.random.default_rng(seed)
    chain, emissions = Chain.counted(random.integers(1, 5, 3)), 6 * random.random((3, 11))

    def cost(path, start):
        moves = sum(chain.moves[step] for step in pairwise(path))
        emitted = emissions[path, np.arange(len(path)) + start].sum()
        return chain.entry[path[0]] + moves + emitted + chain.exit[path[-1]]

    bounds = np.array([0, 4, 5, 11])
    least = [min(cost(p, a) for p in product(range(3), repeat=b - a)) for a, b in pairwise(bounds)]
    assert chain.costs(emissions, bounds) == pytest.approx(least)
    assert cost(chain.path(emissions[:, 5:]), 5) == pytest.approx(least[-1])


def test_change_points_fall_at_changes_and_pauses_only():
    steady, noise = np.zeros(29), np.random.default_rng(0).normal(0, 0.2, (30, 1))
    levels = np.repeat([0.0, 3.0, 0.0], [7, 13, 10])[:, None]
    assert change_points([noise], steady).tolist() == [0, 30]
    assert change_points([levels + noise], steady).tolist() == [0, 7, 20, 30]
    assert change_points([noise], 5.0 * (np.arange(29) == 11)).tolist() == [0, 12, 30]


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"middlemen": (2, 2)},
        {"middlemen": (12, 12)},
        {"middlemen": (3, 6)},
        {"amount": 150},
        {"interleaved": True},
        {"spread": 0.6, "jitter": 0.3},
        {"chatter": 5},
        {"strays": 1},
        {"step": DAY},
    ],
    ids=str,
)
def test_planted_groups_come_before_their_decoys(change):
    planted = plant(replace(SMALL, **change), 100)
    result = like_here(shard_of(planted.rows), planted.options)
    assert result.outcome.status == "complete"
    assert planted.precision(match.nodes.values() for match in result.matches) >= 0.9


def test_the_best_period_and_its_phases_are_found_among_other_activity():
    example, other = fan("x", 100), fan("y", 530)
    backwards = [(a, b, amount, 1055 - time) for a, b, amount, time in other]
    result = like_here(shard_of(example + other + backwards), LikeOptions(ids_of(example)))
    (match,) = result.matches
    assert match.nodes == dict(zip(ids_of(example), ids_of(other), strict=True))
    phases = [[(p.kind, p.start, p.until) for p in each.phases] for each in (result.example, match)]
    assert phases[0] == [("fan-out", 100, 102), ("fan-in", 110, 112)]
    assert phases[1] == [("fan-out", 530, 532), ("fan-in", 540, 542)]


def test_a_score_does_not_depend_on_the_rivals():
    planted = plant(SMALL, 1)
    shard = shard_of(planted.rows)
    few, many = (like_here(shard, replace(planted.options, k=40, shortlist=n)) for n in (12, 200))
    costs = {frozenset(match.nodes.values()): match.cost for match in many.matches}
    assert 2 < few.shortlisted < many.shortlisted
    best = [match for match in few.matches if None not in match.nodes.values()]
    assert [costs[frozenset(match.nodes.values())] for match in best] == [m.cost for m in best]


def test_a_cycle_is_lined_up_with_the_example_by_time():
    def cycle(name, times):
        return [(f"{name}{n}", f"{name}{(n + 1) % 4}", 50, time) for n, time in enumerate(times)]

    rows = cycle("x", [1, 2, 3, 4]) + cycle("y", [53, 54, 51, 52]) + cycle("z", [94, 93, 92, 91])
    turned, backwards = like_here(shard_of(rows), LikeOptions(("x0", "x1", "x2", "x3"))).matches
    assert turned.nodes == {"x0": "y2", "x1": "y3", "x2": "y0", "x3": "y1"}
    assert turned.cost == 0 < 1 < backwards.cost


def test_neither_the_example_nor_a_variation_on_it_is_listed():
    rows = fan("x", 0, size=4) + fan("x", 200, size=4) + fan("y", 400, size=2)
    result = like_here(shard_of(rows), LikeOptions(ids_of(fan("x", 0)), 0, 20))
    assert [list(match.nodes.values()) for match in result.matches] == [
        ["y-source", "y0", "y1", None, "y-sink"]
    ]
