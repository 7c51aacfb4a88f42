"""Planted patterns come back unaided, with their values and scales, and nothing else does."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.readers import ReadOptions, read_graph
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.learn.algorithm.queries import SCALE_SPREADS
from p2pmatch.jobs.learn.model import LearnOptions
from p2pmatch.query.document import parse_query
from p2pmatch.query.model import Near
from tests.learn.planting import LADDER, LOOPS, PATH, TREE, Garden, Planted, learn_here
from tests.match.running import match_here
from tests.shared import public_data
from tools.acceptance import planted


def numeric_terms(query):
    parts = (*query.nodes, *query.links)
    return [term for part in parts for term in part.terms if isinstance(term.test, Near)]


def test_the_benchmark_workload_is_recovered_and_matched(tmp_path, monkeypatch):
    monkeypatch.setattr(planted, "COPIES", 100)
    work = planted.generate(20_000, 3.0, 2)
    planted.write(work, tmp_path, 1, "replicated", 2)
    shard = read_graph([tmp_path / "whole"])
    result = learn_here(shard)
    assert result.outcome.status == "complete"
    assert len(result.patterns) == len(work.queries)
    for name, query in work.queries.items():
        hidden = Planted(parse_query(query), [set(copy.values()) for copy in work.truth[name]])
        found = hidden.among(result.patterns, tolerance=1.5)
        assert found, name
        assert abs(found.instances - 100) <= 3
        assert hidden.f_score(shard, found) >= 0.9


def test_generated_patterns_are_recovered():
    made = plant(PlantOptions(nodes=3000, patterns=2, pattern_size=7, copies=40, seed=4))
    patterns = learn_here(made.whole).patterns
    assert len(patterns) == 2
    assert all(Planted(parse_query(q), []).among(patterns) for q in made.queries.values())


@pytest.mark.parametrize("noise", [0.05, 2.0, 6.0])
def test_scales_follow_the_noise(noise):
    garden = Garden(2000, 1, noise=noise)
    garden.plant(garden.design(LOOPS), 80)
    found = garden.planted[0].among(learn_here(garden.whole()).patterns, tolerance=noise / 2)
    spreads = [term.test.scale / SCALE_SPREADS for term in numeric_terms(found.query)]
    assert np.allclose(spreads, noise, rtol=0.3)


@pytest.mark.parametrize(
    "kind",
    [
        {"numbers": ("", ""), "labels": (20, 6)},
        {"labels": (1, 1)},
        {"numbers": (("age",), ()), "density": 2},
        {"density": 15},
        {"numbers": ("", "uw"), "labels": (1, 1)},
    ],
    ids=["words only", "numbers only", "one number", "dense", "bare nodes"],
)
def test_other_kinds_of_graph(kind):
    garden = Garden(2000, 2, **kind)
    garden.plant(garden.design(TREE), 60)
    assert garden.planted[0].among(learn_here(garden.whole()).patterns[:1])


def test_an_undirected_graph_gets_each_link_once():
    garden = Garden(2000, 3, density=3)
    garden.plant(garden.design(LOOPS), 50)
    (found,) = learn_here(garden.whole(undirected=True)).patterns
    assert len(found.query.links) == len(LOOPS)
    assert garden.planted[0].among([found], directed=False)


def test_noisy_labels_weigh_less_and_idle_attributes_get_no_term():
    garden = Garden(2000, 4)
    garden.plant(garden.design(TREE), 100, flips=0.2)
    for row in garden.nodes.rows:
        row.update(height=garden.random.normal(), colour="rgb"[garden.random.integers(3)])
    found = garden.planted[0].among(learn_here(garden.whole()).patterns)
    weights = [t.weight for node in found.query.nodes for t in node.terms if t.name == "label"]
    assert found.instances >= 85
    assert max(weights) < 1


def test_dates_are_learned_as_dates():
    garden = Garden(1500, 5)
    design = garden.design(PATH)
    copies = garden.plant(design, 50)
    start = datetime(2024, 1, 1, tzinfo=UTC)
    for row in garden.edges.rows:
        row["w"] = (start + timedelta(days=row["w"])).isoformat()
    shard = garden.whole()
    (found,) = learn_here(shard).patterns
    times = [term.test for term in numeric_terms(found.query) if term.name == "w"]
    days = sorted((test.value - start.timestamp()) / 86_400 for test in times if test.is_time)
    assert np.allclose(days, sorted(link["w"] for _, _, link in design[1]), atol=2)
    best = match_here(shard, parse_query(found.to_json()["query"])).matches[0]
    assert set(best.nodes.values()) in [{f"v{node}" for node in copy} for copy in copies]


def test_rival_ways_of_joining_are_kept_apart():
    garden = Garden(3000, 6)
    (left, left_links), (right, right_links) = garden.design(PATH[:2]), garden.design(PATH[:2])
    links = [*left_links, *((a + 3, b + 3, model) for a, b, model in right_links)]
    bridge = garden.edges.draw(garden.random, 10, 90)
    for ends in ((2, 3), (0, 5)):
        garden.plant((left + right, [*links, (*ends, bridge)]), 60)
    patterns = learn_here(garden.whole()).patterns
    # Chance edges join a few halves in the other way too.
    assert all(60 <= planted.among(patterns).instances <= 68 for planted in garden.planted)
    assert len(patterns) == 2


def test_a_corpus_of_nothing_but_instances():
    garden = Garden(120, 7, density=0)
    garden.plant(garden.design(LADDER), 12)
    (found,) = learn_here(garden.whole()).patterns
    assert (len(found.query.nodes), len(found.query.links), found.instances) == (10, 13, 12)


@pytest.mark.parametrize("seed", range(3))
def test_chance_is_no_pattern(seed):
    garden = Garden(3000, seed)
    if seed:
        # Attributes that go together within a node say nothing about the graph.
        for row in garden.nodes.rows:
            row["x"] = round(int(row["label"][1]) * 10 + garden.random.normal(0, 2), 2)
    result = learn_here(garden.whole())
    assert (result.outcome.status, result.patterns) == ("complete", ())


def test_nothing_to_learn_from():
    for shard in (Shard(), Garden(50, 0, labels=(1, 1), numbers=("", "")).whole()):
        result = learn_here(shard)
        assert not result.patterns
        assert "no attribute varies" in result.warnings[0]


def test_limits_and_seed():
    garden = Garden(2000, 8)
    for shape, copies in ((LADDER, 40), (PATH, 20)):
        garden.plant(garden.design(shape), copies)
    shard = garden.whole()
    few = LearnOptions(k=1, max_nodes=3, anomalies=0, seed=5)
    (found,) = learn_here(shard, few).patterns
    assert (len(found.query.nodes), found.anomalies) == (3, ())
    assert learn_here(shard, few).patterns == (found,)
    (found,) = learn_here(shard, LearnOptions(min_instances=30)).patterns
    assert garden.planted[0].among([found])


def test_anomalies_are_the_copies_that_were_spoilt():
    garden = Garden(2000, 9)
    design = garden.design(TREE)
    copies = garden.plant(design, 80)
    spoilt = {}
    for role, (copy, model) in enumerate(zip(copies, design[0], strict=False)):
        wrong = {"label": "N0" if model["label"] != "N0" else "N1"}
        wrong = wrong if role == 3 else {"x": round((model["x"] + 40) % 100, 2)}
        garden.nodes.rows[copy[role]].update(wrong)
        spoilt[f"v{copy[role]}"] = wrong
    (found,) = learn_here(garden.whole(), LearnOptions(anomalies=6)).patterns
    firsts = [(anomaly, anomaly.differences[0]) for anomaly in found.anomalies]
    assert {a.nodes[d.where]: {d.attribute: d.found} for a, d in firsts} == spoilt


def test_molecules_have_a_nitro_group():
    shard = read_graph([public_data("mutag")], ReadOptions(undirected=True))
    best = learn_here(shard).patterns[0]
    atoms = [node.terms[0].test.options[0] for node in best.query.nodes]
    assert (atoms.count("N"), atoms.count("O")) == (1, 2)
    assert best.instances >= 190


def test_a_value_at_the_end_of_the_range_keeps_its_spread_and_weight():
    garden = Garden(4000, 10)
    roles, links = garden.design(PATH)
    links[0][2]["w"] = 100.0
    garden.plant((roles, links), 60)
    found = garden.planted[0].among(learn_here(garden.whole()).patterns)
    term = max(numeric_terms(found.query), key=lambda each: each.test.value)
    assert term.weight >= 0.9
    assert term.test.scale / SCALE_SPREADS == pytest.approx(garden.noise, rel=0.3)
