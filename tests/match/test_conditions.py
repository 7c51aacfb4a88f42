"""Conditions, `--per` and `--distinct edges` over random splits, judged by the reference."""

import random
from dataclasses import replace
from itertools import pairwise

import pytest

from p2pmatch.jobs.match import find
from tests.match.cases import symmetric_case
from tests.match.running import match_here, match_on_peers
from tests.match.test_against_reference import UNRULY, judge, ration, shrink_blocks
from tests.match.test_borders import STALENESS, check, plans, regional  # noqa: F401
from tests.query.conditions import chained_case, conditional_case, with_flags


def drawn(seed, monkeypatch):
    """Small graphs are made to take the ways of large ones too."""
    rng = random.Random(seed)
    if rng.random() < 0.6:
        monkeypatch.setattr("p2pmatch.jobs.match.algorithm.join.choosing._SORTING_PAYS", -1)
    if rng.random() < 0.3:
        shrink_blocks(monkeypatch)
    if rng.random() < 0.4:
        ration(monkeypatch)
    if rng.random() < 0.35:
        monkeypatch.setattr("p2pmatch.jobs.match.mirroring._NEVER_UNDER", rng.choice([0, 0, 100]))
    make = rng.choice([conditional_case] * 5 + [chained_case] * 4 + [symmetric_case])
    case = with_flags(make(seed), rng)
    if make is symmetric_case:
        per = rng.choice(list(case.document["nodes"]))
        case = replace(case, options=replace(case.options, distinct="sets", per=per))
    return case


@pytest.mark.parametrize("seed", range(80))
def test_in_one_process(seed, tmp_path, monkeypatch):
    case = drawn(seed, monkeypatch)
    judge(case, match_here(case.whole(), case.query, case.options), tmp_path)


@pytest.mark.parametrize("seed", range(500, 560))
def test_steps_in_order_within_a_window(seed, tmp_path, monkeypatch):
    """The window implies narrower ones on the steps between, unless the values are a mixture."""
    case, rng = chained_case(seed), random.Random(seed)
    if rng.random() < 0.5:
        shrink_blocks(monkeypatch)
        monkeypatch.setattr("p2pmatch.jobs.match.algorithm.join.choosing._SORTING_PAYS", -1)
    steps = [f"{link['name']}.w" for link in case.document["links"]]
    steps += ["c.x"] * (len(steps) < 3)
    rng.shuffle(steps)
    first, last, gap = steps[0], steps[-1], rng.choice(["2", "5", "4d"])
    tests = [rng.choice([f"{x} < {y}", f"{y} >= {x}"]) for x, y in pairwise(steps)]
    limits = [
        f"{last} - {first} <= {gap}",
        f"{first} + {gap} > {last}",
        f"{last} - {first} > {gap}",
    ]
    where = " AND ".join([*tests, rng.choice(limits)])
    case = with_flags(replace(case, document=case.document | {"where": where}), rng)
    judge(case, match_here(case.whole(), case.query, case.options), tmp_path)


@pytest.mark.parametrize("seed", range(1000, 1060))
def test_with_messages_delayed_repeated_and_reordered(seed, tmp_path, monkeypatch):
    case = drawn(seed, monkeypatch)
    result = match_on_peers(case.shards(), case.query, case.options, seed=seed, conditions=UNRULY)
    judge(case, result, tmp_path)


@pytest.mark.usefixtures("plans")
@pytest.mark.parametrize("seed", range(3000, 3056))
def test_at_home_with_stale_borders(seed, tmp_path, monkeypatch):
    case, rng = drawn(seed, monkeypatch), random.Random(-seed)
    options = replace(case.options, count=rng.random() < 0.4, searchers=None)
    if rng.random() < 0.3:
        monkeypatch.setattr(find, "should_delegate", lambda *_: True)
    case = replace(regional(case, rng), options=options)
    check(case, seed, STALENESS[seed % len(STALENESS)], tmp_path)
