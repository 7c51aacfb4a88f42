"""Examples whose accounts also made ordinary payments, copies at another pace, and any `k`."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.splitting import split
from p2pmatch.jobs.like.model import LikeOptions
from tests.like.planting import DAY, HOUR, Setting, plant, shard_of
from tests.like.running import like_here, like_on_peers

RING = [(n, (n + 1) % 5) for n in range(5)]
FAN = [(0, 1), (0, 2), (0, 3), (1, 4), (2, 4), (3, 4)]
COLUMNS = "amount", "time", "label"


def ledger(seed, shape=RING, *, amount=4000, incidental=7, during=False, paces=(1,) * 21):
    """The rows, and the groups, of which the first also made so many ordinary payments."""
    random, span = np.random.default_rng(seed), 90 * DAY
    ends = random.integers(1500, size=(6000, 2)).tolist()
    rows = [(a, b, random.lognormal(5, 1), random.uniform(0, span), "card") for a, b in ends]
    groups = random.permutation(1500)[: 5 * len(paces)].reshape(-1, 5).tolist()
    for group, pace in zip(groups, paces, strict=True):
        waits = pace * random.uniform(2 * HOUR, 6 * HOUR, len(shape))
        times, paid = (
            random.uniform(0, 80 * DAY) + waits.cumsum(),
            amount * random.lognormal(0, 0.2),
        )
        for (a, b), time in zip(shape, times, strict=True):
            rows.append((group[a], group[b], paid := 0.97 * paid, time, "wire"))
        others = [pair for pair in permutations(range(5), 2) if pair not in shape]
        for a, b in random.permutation(others)[: incidental * (group is groups[0])]:
            time = random.uniform(*(times[[0, -1]] if during else (0, span)))
            rows.append((group[a], group[b], random.lognormal(5, 1), time, "card"))
    rows = [(f"a{a}", f"a{b}", round(x, 2), int(t), kind) for a, b, x, t, kind in rows]
    return shard_of(rows, COLUMNS), [tuple(f"a{each}" for each in group) for group in groups]


def hits(result, groups):
    return sum(set(match.nodes.values()) in map(set, groups[1:]) for match in result.matches)


@pytest.mark.parametrize(
    ("shape", "how"),
    [
        (RING, {}),
        (RING, {"during": True}),
        (RING, {"amount": 150}),
        (RING, {"amount": 150, "during": True}),
        (FAN, {"during": True}),
        (FAN, {"amount": 150}),
    ],
)
def test_the_transactions_that_recur_are_sought(shape, how):
    shard, groups = ledger(1, shape, **how)
    result = like_here(shard, LikeOptions(groups[0]))
    assert hits(result, groups) == 10
    assert f"only the {len(shape)} of its {len(shape) + 7} " in result.warnings[0]
    assert sum(len(phase.transactions) for phase in result.example.phases) == len(shape)


WHERES = [":wire", "{amount: >= 2000}", "{amount: ~4000 +- 2200, label: 'wire'}"]
WHERES += ["t.amount > 2000 OR t.label = 'wire'", "t.amount ~ 4000 +- 2200 * 0.1"]


@pytest.mark.parametrize("where", WHERES)
def test_the_user_says_which_transactions_make_the_example(where):
    shard, groups = ledger(2)
    result = like_here(shard, LikeOptions(groups[0], where=where))
    assert (hits(result, groups), result.warnings) == (10, ())


@pytest.mark.parametrize("gather", [False, True])
def test_peers_judge_a_column_that_like_does_not_otherwise_read(gather):
    shard, groups = ledger(2)
    options = LikeOptions(groups[0], where=":wire")
    result = like_on_peers(split(shard.merged, 2), options, gather=gather)
    assert (hits(result, groups), result.warnings, bool(result.gathered)) == (10, (), gather)


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("{amont: 5}", "keeps none"),
        ("{amount: }", "--where"),
        ("{amount: 1}]->()-[", "one link"),
        ("", "one link"),
        ("amount > 5", "as in 't.amount"),
        ("t.amount > 5", "keeps none"),
        ("t.amount > 1 RETURN t.amount", "one link"),
    ],
)
def test_a_bad_where_names_its_cause(where, cause):
    shard = shard_of([("a", "b", 5, 1)])
    with pytest.raises(InputError, match=cause):
        like_here(shard, LikeOptions(("a", "b"), where=where))


def test_copies_that_took_three_times_as_long_are_found_beside_ten_that_did_not():
    shard, groups = ledger(3, incidental=0, paces=(1,) * 13 + (3,) * 8)
    assert hits(like_here(shard, LikeOptions(groups[0], k=20)), groups) == 20


@pytest.mark.parametrize("change", [{"decoys": 150}, {"middlemen": (3, 6), "spread": 0.6}])
def test_a_longer_list_begins_with_the_shorter_one(change):
    planted = plant(Setting(accounts=2000, background=6000, groups=40, **change), 4)
    shard = shard_of(planted.rows)
    few, many = (like_here(shard, replace(planted.options, k=k)).matches for k in (10, 100))
    assert len(few) == 10 < len(many)
    assert few == many[:10]
