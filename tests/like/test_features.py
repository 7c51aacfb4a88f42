"""Entity features and nearest accounts, against plain arithmetic on the rows."""

import math
import tracemalloc
from collections import Counter
from statistics import fmean, pstdev

import numpy as np
import pytest

from p2pmatch.jobs.core.packing import pack_several, unpack_several
from p2pmatch.jobs.like import building
from p2pmatch.jobs.like.algorithm.scales import QuantileScale
from p2pmatch.jobs.like.model import LikeOptions
from tests.like.planting import shard_of
from tests.like.running import answer, like_here, like_on_peers


def random_rows(seed, accounts=25, count=300):
    """Amounts are small whole numbers and times are steps, so that no histogram rounds them."""
    columns = np.random.default_rng(seed).integers(0, [accounts, accounts, 200, 60], (count, 4))
    return sorted({tuple(row) for row in columns.tolist()})


def plain_features(rows, account):
    features = {}
    for side, way, own, other in (("credit", "in", 1, 0), ("debit", "out", 0, 1)):
        mine = [row for row in rows if str(row[own]) == account]
        amounts, waits = [row[2] for row in mine], np.diff(sorted(row[3] for row in mine)).tolist()
        for name, values in ((side, amounts), (f"{side}_interarr", waits)):
            features[f"{name}_mean"] = fmean(values) if values else None
            features[f"{name}_std"] = pstdev(values) if values else None
        shares = [count / len(mine) for count in Counter(row[other] for row in mine).values()]
        features[f"perp_{way}"] = math.prod(p**-p for p in shares) if mine else None
    return features


@pytest.mark.parametrize(("seed", "count"), [(0, 40), (1, 300), (2, 2000)])
def test_features_are_those_of_table_1(seed, count):
    rows = random_rows(seed, count=count)
    example = str(rows[0][0])
    result = like_here(shard_of(rows), LikeOptions((example,), k=100))
    found = {each.nodes[example]: each.features for each in (result.example, *result.matches)}
    assert found.keys() == {str(end) for row in rows for end in row[:2]}
    assert len(found) == len(result.matches) + 1
    for account, features in found.items():
        assert features == pytest.approx(plain_features(rows, account))


def test_a_period_limits_the_features_of_one_id():
    rows = random_rows(3)
    result = like_here(shard_of(rows), LikeOptions(("4",), 10, "30"))
    inside = [row for row in rows if 10 <= row[3] <= 30]
    assert result.example.features == pytest.approx(plain_features(inside, "4"))


def test_the_nearest_accounts_are_the_head_of_all_and_a_copy_is_first():
    rows = random_rows(4, accounts=200, count=1500)
    rows += [["copy" if end == 7 else end for end in r[:2]] + [*r[2:]] for r in rows if 7 in r[:2]]
    shard = shard_of(rows)
    few, every = (like_here(shard, LikeOptions(("7",), k=k)).matches for k in (5, 1000))
    assert few == every[:5]
    assert (few[0].nodes, few[0].cost) == ({"7": "copy"}, 0)
    assert [match.cost for match in every] == sorted(match.cost for match in every)


def test_edges_that_differ_only_in_another_column_both_count():
    columns = "amount", "time", "reference"
    shards = [
        shard_of([("a", "b", 10, 1, "x"), ("a", "c", 40, 2, "")], columns),
        shard_of([("a", "b", 10, 1, "y"), ("a", "b", 10, 1, "x")], columns),
        shard_of([("a", "c", 40, 2)]),
    ]
    assert like_on_peers(shards, LikeOptions(("a",))).example.features["debit_mean"] == 20


def test_payloads_longer_than_a_page_arrive_whole(monkeypatch):
    monkeypatch.setattr(building, "_PAGE", 64)
    rows, options = random_rows(5), LikeOptions(("1",))
    split = like_on_peers([shard_of(rows[::2]), shard_of(rows[1::2])], options)
    assert answer(split) == answer(like_here(shard_of(rows), options))


def test_payloads_keep_every_bit():
    arrays = [np.array([1, 2**64 - 1], np.uint64), np.array([3, 0, 9]), np.empty(0, np.int64)]
    unpacked = unpack_several(pack_several(arrays))
    assert [each.view(np.uint64).tolist() for each in unpacked] == [a.tolist() for a in arrays]


def test_the_outer_percentiles_become_minus_and_plus_two():
    values = np.random.default_rng(0).lognormal(3, 2, 4000)
    scale = QuantileScale.of(values, np.ones(len(values), int))
    assert scale(np.quantile(values, [0.025, 0.975])) == pytest.approx([-2, 2], abs=0.02)


@pytest.mark.parametrize("accounts", [1000, 100_000])
def test_the_memory_that_a_build_asks_for_is_enough(accounts):
    rows = random_rows(6, accounts, 5000)
    shard, options = shard_of(rows), LikeOptions((str(rows[0][0]),))
    like_here(shard_of(rows[:9]), options)  # Imports take memory too.
    tracemalloc.start()
    try:
        like_here(shard, options)
        (cache,) = building._CACHES[shard].values()
        cache.windows(0, 0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < building.bytes_needed(shard.merged)
