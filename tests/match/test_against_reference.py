"""Random graphs, splits and queries with every feature, judged by the reference matcher."""

import pytest

from p2pmatch.jobs.match import mirroring
from p2pmatch.jobs.match.algorithm import search
from p2pmatch.sim import Conditions
from tests.match.cases import check_best, random_case, symmetric_case
from tests.match.running import match_here, match_on_peers
from tools.acceptance import reference

UNRULY = Conditions(latency=0.05, jitter=0.6, loss=0.05, duplicate=0.2, reorder=0.3)


def judge(case, result, folder):
    assert result.status == "proven"
    graph = reference.Graph(*case.write(folder))
    check_best(graph, case.document, case.options, result)


@pytest.mark.parametrize("seed", range(200))
def test_in_one_process(seed, tmp_path):
    case = random_case(seed)
    judge(case, match_here(case.whole(), case.query, case.options), tmp_path)


@pytest.mark.parametrize("seed", range(200, 350))
def test_with_messages_delayed_repeated_and_reordered(seed, tmp_path):
    case = random_case(seed)
    result = match_on_peers(case.shards(), case.query, case.options, seed=seed, conditions=UNRULY)
    judge(case, result, tmp_path)


def ration(monkeypatch):
    """Many stages, short pages, few questions a step and cut-off hubs, on small graphs."""
    monkeypatch.setattr(search, "first_rank", lambda sizes: 1)
    monkeypatch.setattr(search, "_FEW_REMOTE", 0)
    monkeypatch.setattr(search, "_FIRST_FAN_OUT", 1)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.asking._SMALLEST_PAGE", 1)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.seeds._KEPT_AT_FIRST", 1)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.seeds._SAMPLED_EDGES", 2)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.seeds._INDEX_PAYS_BELOW", 1)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.join.assembly._FIRST_BLOCK", 1)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.collector._WORK_A_STEP", 1)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.ranking._DISJOINT_ROUND", 2)
    # Keys this short nearly all collide.
    monkeypatch.setattr("p2pmatch.jobs.match.codec.key_bits_for", lambda nodes: 2)


def shrink_blocks(monkeypatch):
    join = "p2pmatch.jobs.match.algorithm.join"
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.holder._EDGES_AT_ONCE", 3)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.holder._BYTES_AN_ITEM", 1 << 29)
    monkeypatch.setattr(f"{join}.graph._LARGEST_BLOCK", 5)
    monkeypatch.setattr(f"{join}.graph._BYTES_A_KEPT_PATH", 1 << 60)
    monkeypatch.setattr(f"{join}.assembly._CHOICE_PAYS", 0)
    monkeypatch.setattr(f"{join}.assembly._SHORTER", 1.0)
    monkeypatch.setattr(f"{join}.counting._FEW", 0)
    monkeypatch.setattr(f"{join}.steps._WORTH_PLANNING", 0)
    monkeypatch.setattr(f"{join}.tables._FILTER_FROM", 1)
    monkeypatch.setattr(f"{join}.tables._SPREAD_AT_ONCE", 1)
    monkeypatch.setattr(f"{join}.sets._FEWEST_SORTED", 1)
    monkeypatch.setattr(f"{join}.sets._MOST_HELD", 12)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.paths._DENSE_UP_TO", 1)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.paths._TRACED_AT_ONCE", 1)


@pytest.mark.parametrize("seed", range(500, 580))
def test_patterns_with_interchangeable_parts(seed, tmp_path, monkeypatch):
    case = symmetric_case(seed)
    if seed % 4:
        shrink_blocks(monkeypatch)
    if seed % 3 == 0:
        result = match_here(case.whole(), case.query, case.options)
    else:
        ration(monkeypatch)
        result = match_on_peers(case.shards(), case.query, case.options, seed=seed)
    judge(case, result, tmp_path)


@pytest.mark.parametrize("seed", range(350, 450))
def test_with_the_rationing_that_only_large_graphs_need(seed, tmp_path, monkeypatch):
    ration(monkeypatch)
    if seed % 2:
        shrink_blocks(monkeypatch)
    case = random_case(seed)
    judge(case, match_on_peers(case.shards(), case.query, case.options, seed=seed), tmp_path)


@pytest.mark.parametrize("seed", range(450, 570))
def test_with_costs_fetched_whole(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(mirroring, "_NEVER_UNDER", [0, 30, 100, 300][seed % 4])
    case = random_case(seed, shards=3)
    judge(case, match_on_peers(case.shards(), case.query, case.options, seed=seed), tmp_path)
