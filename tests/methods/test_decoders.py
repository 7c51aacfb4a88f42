from collections import Counter
from itertools import islice, permutations, product, repeat

import numpy as np
import pytest

from p2pmatch.jobs.match.algorithm.decoders import sampling
from p2pmatch.jobs.match.algorithm.decoders.decoding import best_assignments, ranked_assignments
from p2pmatch.jobs.match.algorithm.decoders.tableau import Factor, Tableau

X = np.inf


def tableau_of(costs, *factors, keys=None):
    keys = keys or [[10 * node + n + 1 for n in range(len(c))] for node, c in enumerate(costs)]
    factors = [Factor(source, target, np.array(m, float)) for source, target, m in factors]
    keys, costs = [np.array(k, np.uint64) for k in keys], [np.array(c, float) for c in costs]
    return Tableau(keys, costs, factors, 100)


def frequencies(sampler, tableau, batches):
    drawn = islice(sampler(tableau, repeat(1.0), np.random.default_rng(0)), batches)
    counts = Counter(map(tuple, np.concatenate(list(drawn)).tolist()))
    return {mapping: count / counts.total() for mapping, count in counts.items()}


def chances(*costs):
    weights = np.exp(-np.array(costs))
    return weights / weights.sum()


@pytest.mark.parametrize("seed", range(12))
def test_murty_lists_every_assignment_once_cheapest_first(seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers([1, 2], [5, 6]).tolist()
    weights = random.choice([0, 1, 1.5, 2.25, 7, X], (rows, columns))
    totals = {p: weights[range(rows), list(p)].sum() for p in permutations(range(columns), rows)}
    finite = {p: total for p, total in totals.items() if total < X}
    listed = [tuple(each.tolist()) for each in ranked_assignments(weights)]
    assert sorted(listed) == sorted(finite)
    assert [finite[p] for p in listed] == sorted(finite.values())


def test_murty_never_gives_one_data_node_two_roles():
    tableau = tableau_of([[0, 1], [0, 2]], (0, 1, [[0, 0], [0, 0]]), keys=[[7, 8], [7, 9]])
    assert np.concatenate(list(best_assignments(tableau))).tolist() == [[1, 0], [0, 1], [1, 1]]


TWO_COPIES = [[0, 0.5], [0, 0.25]], (0, 1, [[0, X], [X, 0.25]])
"""The matches are (0, 0) at cost 0 and (1, 1) at cost 1, so both beliefs are [0, 1]."""


def test_marginal_sampling_draws_each_node_alone_and_so_mixes_copies():
    each = chances(0, 1)
    expected = {(a, b): each[a] * each[b] for a, b in product(range(2), repeat=2)}
    found = frequencies(sampling.marginal, tableau_of(*TWO_COPIES), 40)
    assert found == pytest.approx(expected, abs=0.02)


def test_conditional_sampling_follows_the_expected_cost():
    other, no_edge = chances(0, 1), 1.25
    first = chances(0 + other[1] * no_edge, 0.5 + other[0] * no_edge + other[1] * 0.25)
    found = frequencies(sampling.conditional, tableau_of(*TWO_COPIES), 40)
    assert found == pytest.approx({(0, 0): first[0], (1, 1): first[1]}, abs=0.02)


def test_reevaluation_sees_that_a_choice_cannot_close_its_cycle():
    """In a square, each first node has two neighbours on a side, but only one leads back to it."""
    both, same = [[0, 0], [0, 0]], [[0, X], [X, 0]]
    square = tableau_of([[0, 0]] * 4, (0, 1, both), (1, 2, same), (2, 3, same), (3, 0, same))
    closed = {(0, 0, 0, 0): 0.5, (1, 1, 1, 1): 0.5}
    assert frequencies(sampling.reevaluation, square, 200) == pytest.approx(closed, abs=0.1)
    blind = frequencies(sampling.conditional, square, 8)
    assert blind[0, 0, 0, 0] + blind[1, 1, 1, 1] == pytest.approx(0.5, abs=0.05)


def test_only_real_matches_are_priced():
    tableau = tableau_of([[0, 1], [0.5, 2]], (0, 1, [[0, 0.25], [X, 3]]), keys=[[7, 8], [7, 9]])
    found = tableau.price(np.array(list(product(range(2), repeat=2))))
    assert found.keys.tolist() == [[7, 9], [8, 9]]
    assert found.costs.tolist() == [2.25, 6]
