"""Wherever the proven search coarsens a number, floors go down and budgets go up."""

import numpy as np
import pytest

from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.algorithm.pattern import Pattern, Scale
from p2pmatch.jobs.match.algorithm.profile import RANKS, Profile
from p2pmatch.jobs.match.algorithm.questions import (
    Answer,
    Question,
    Reply,
    Request,
    SeedQuestion,
    Seeds,
    Share,
)
from p2pmatch.query.text import parse_text

WEIGHTS = [0, 1e-6, 0.1, 1, 3, 62, 63, 1e6]


def awkward_costs(dearest, step):
    """Random ones, and those on, just under and just over each level."""
    edges = np.arange(70) * step
    drawn = np.random.default_rng(0).uniform(0, 1.5 * dearest, 500)
    return np.concatenate([drawn, edges, np.nextafter(edges[1:], 0), edges * (1 + 2e-16), [np.inf]])


@pytest.mark.parametrize("dearest", WEIGHTS)
def test_levels(dearest):
    scale = Scale(dearest)
    costs = awkward_costs(dearest, scale.step)
    floors, budgets = scale.value(scale.floor_level(costs)), scale.value(scale.budget_level(costs))
    assert (floors <= costs).all()
    assert (budgets >= costs).all()
    possible = costs <= dearest
    assert (budgets[possible] - floors[possible] <= scale.step).all()


@pytest.mark.parametrize("dearest", WEIGHTS)
def test_profiles(dearest):
    random = np.random.default_rng(1)
    shards = [np.sort(random.uniform(0, dearest, 600)) for _ in range(3)]
    profiles = [Profile.of(costs[RANKS[len(costs) > RANKS]]) for costs in shards]
    for costs, profile in zip(shards, profiles, strict=True):
        assert 0 <= costs[0] - profile.least < 2.0**-8
        tied, few = np.append(costs[0], costs)[RANKS[:11]], costs[RANKS[:5]]
        assert Profile.of(tied).least == Profile.of(few).least == costs[0]
        assert (profile.costs()[:11] <= costs[RANKS[:11]]).all()
    assert Profile.union(profiles).least <= min(costs[0] for costs in shards)


def test_a_profile_just_under_a_coarse_value():
    costs = np.array([0.1, np.nextafter(0.5, 0), np.nextafter(1, 0), np.nextafter(1.25, 0)])
    assert (Profile.of(costs).costs()[:4] <= costs).all()


@pytest.mark.parametrize("cost", [0, 2.0**-36, 0.1, 1 / 3, 1, np.nextafter(2, 0), 3 - 2.0**-30])
def test_the_codec(cost):
    pattern = Pattern(parse_text("(a:A {x: 1, y: 2})-[:p]->(b)"))
    scale, exact = pattern.scale(0), np.array([pattern.snap_one(cost)])
    keys, nothing = np.array([1 << 60], np.uint64), np.empty(0, np.uint64)
    question = Question(0, keys, scale.budget_level(np.array([cost])))
    request = Request(Share(), 0, 20, [question], [SeedQuestion(0, 0, 0, cost, 8)])
    asked = codec.unpack_request(pattern, codec.pack_request(pattern, request))
    assert scale.value(asked.questions[0].budgets)[0] >= cost
    assert asked.seeds[0].below >= cost

    answer = Answer(scale.floor_level(exact), np.array([0]), keys, nothing, exact)
    reply = Reply([answer], [Seeds(keys, exact, exact[0])])
    heard = codec.unpack_reply(pattern, request, codec.pack_reply(pattern, asked, reply))
    assert scale.value(heard.answers[0].unlisted)[0] <= exact[0]
    assert heard.seeds[0].floors[0] <= exact[0]
    assert heard.seeds[0].following <= exact[0]
    assert heard.answers[0].costs[0] == exact[0]
