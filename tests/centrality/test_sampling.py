"""Sampled sources: repeatable, unbiased, and within the stated error."""

import igraph
import numpy as np
import pytest
from scipy.stats import hypergeom

from p2pmatch.jobs.centrality.algorithm.sampling import CONFIDENCE, estimate, shuffled
from tests.centrality.graphs import (
    by_igraph,
    named,
    random_edges,
    rank_locally,
    shard_of,
    values_of,
)


def test_a_seed_names_a_sample():
    shard = shard_of(random_edges(0, 80, 300))
    first, again, other = (rank_locally(shard, samples=10, seed=seed) for seed in (1, 1, 2))
    assert first.nodes == again.nodes != other.nodes
    assert (first.outcome.status, first.sources_used, first.exact) == ("complete", 10, False)


def test_a_sample_of_everything_is_exact():
    edges = random_edges(0, 40, 120)
    result = rank_locally(shard_of(edges), samples=1000)
    assert values_of(result) == by_igraph(edges)
    assert result.outcome.status == "proven"


def test_every_key_is_as_likely_to_come_first():
    keys = np.arange(20, dtype=np.uint64) << np.uint64(32)
    firsts = np.bincount([int(shuffled(keys, seed)[0]) >> 32 for seed in range(4000)], minlength=20)
    assert firsts.min() > 150 and firsts.max() < 250


@pytest.mark.parametrize("undirected", [False, True])
def test_estimates_scatter_about_the_truth_as_stated(undirected):
    edges = named(igraph.Graph.Tree(120, 3).get_edgelist()) + random_edges(1, 120, 150)
    shard, truth = shard_of(edges), by_igraph(edges, undirected=undirected).expected
    leader = max(truth, key=truth.get)
    runs = [rank_locally(shard, samples=40, seed=s, undirected=undirected) for s in range(100)]
    held = [all(n.low - 1e-6 <= truth[n.id] <= n.high + 1e-6 for n in run.nodes) for run in runs]
    assert np.mean(held) >= CONFIDENCE
    found = [node for run in runs for node in run.nodes if node.id == leader]
    values = np.array([node.betweenness for node in found])
    assert abs(values.mean() - truth[leader]) < 3 * values.std() / np.sqrt(len(runs))
    stated = np.sqrt(np.mean([node.standard_error**2 for node in found]))
    assert stated == pytest.approx(values.std(), rel=0.25)


@pytest.mark.parametrize("used", [1, 10, 100, 600])
def test_the_bounds_hold_for_the_most_scattered_dependencies_and_are_not_idle(used):
    """Each source gives a node all or nothing, so the chance of a miss can be summed exactly."""
    sources, nodes = 1000, 12
    most, allowed = nodes - 2, (1 - CONFIDENCE) / nodes
    hits = np.arange(used + 1)
    found = estimate(hits * float(most), hits * float(most**2), used, sources, nodes)
    risks = []
    for giving in range(0, sources + 1, 5):
        missed = (found.low > giving * most + 1e-6) | (found.high < giving * most - 1e-6)
        risks.append(hypergeom.pmf(hits, sources, giving, used)[missed].sum())
    assert max(risks) <= allowed
    if 1 < used < sources / 2:
        assert max(risks) > allowed / 20
