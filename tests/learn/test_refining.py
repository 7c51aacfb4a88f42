"""A rough query is corrected by the data, and keeps what the data cannot correct."""

from functools import cache
from itertools import compress

import numpy as np
import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.readers import read_graph
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.learn.model import LearnOptions
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.document import parse_query, query_to_json
from p2pmatch.query.text import parse_text
from tests.learn.planting import LOOPS, TREE, Garden, learn_here, learn_on_peers, match_here
from tests.shared import public_data

FAN_IN = "(a)-[{amount: ~4 +- 2}]->(h)<-[{amount: ~4 +- 2}]-(b)"


@cache
def grown():
    garden = Garden(3000, 1)
    garden.plant(garden.design(TREE), 60)
    return garden, garden.whole(), garden.planted[0]


def roughened(shift):
    """The planted query, with every number off by `shift`, or left out if that is None."""
    document = query_to_json(grown()[2].query)
    parts = [*document["nodes"].values(), *(link["where"] for link in document["links"])]
    for sign, terms in enumerate(parts):
        for name in terms.keys() - {"label"}:
            if shift is None:
                del terms[name]
            else:
                terms[name] = {"near": terms[name]["near"] + shift * (-1) ** sign, "scale": 30}
    return document


def refine(document, **options):
    return learn_here(grown()[1], LearnOptions(query=parse_query(document), **options))


@pytest.mark.parametrize("shift", [0, 12, None])
def test_values_are_corrected_and_names_kept(shift):
    _, shard, planted = grown()
    (found,) = refine(roughened(shift)).patterns
    assert planted.among([found], tolerance=1.5)
    assert [node.name for node in found.query.nodes] == [f"q{n}" for n in range(6)]
    assert planted.f_score(shard, found) >= 0.9


def test_a_wrong_label_is_corrected_over_peers():
    garden, _, planted = grown()
    document = roughened(5)
    document["nodes"]["q1"]["label"] = "N0" if document["nodes"]["q1"]["label"] != "N0" else "N1"
    options = LearnOptions(query=parse_query(document))
    assert planted.among(learn_on_peers(garden.shards(3), options).patterns)


def test_a_part_grows_only_when_asked():
    whole = roughened(5)
    part = {"nodes": {name: whole["nodes"][name] for name in ("q0", "q1")}}
    part["links"] = whole["links"][:1]
    assert len(refine(part).patterns[0].query.nodes) == 2
    assert grown()[2].among(refine(part, grow=True).patterns)
    with pytest.raises(InputError, match="--grow needs a rough query"):
        LearnOptions(grow=True)


def test_what_cannot_be_learned_is_kept_and_said():
    document = roughened(5)
    document["nodes"]["q0"] |= {"name": {"like": "Acme"}, "xx": 3}
    first = document["links"][0]
    first.update(source=first["target"], target=first["source"], directed=False)
    document["links"].insert(0, {"source": "q1", "target": "q5", "absent": True})
    result = refine(document)
    learned = result.patterns[0].to_json()["query"]
    assert result.patterns[0].instances == 60
    assert learned["nodes"]["q0"]["name"] == {"like": "Acme"}
    assert learned["links"][0]["directed"] is False
    assert learned["links"][-1] == {"source": "q1", "target": "q5", "absent": True}
    assert ["'name'" in result.warnings[0], "'xx'" in result.warnings[1]] == [True, True]


@pytest.mark.parametrize("nodes", [{"a": {}}, {"a": {"label": "N1"}, "b": {"x": {"near": 900}}}])
def test_a_query_near_nothing_gives_nothing(nodes):
    links = [{"source": "a", "target": "b"}] * (len(nodes) - 1)
    assert refine({"nodes": nodes, "links": links}).patterns == ()


def test_growth_keeps_to_the_users_terms_among_stronger_regularities():
    """Every account pays its own balance, which says far more than the small payments do."""
    random, builder = np.random.default_rng(1), SegmentBuilder()
    balance, ends = random.uniform(100, 600, 3000).round(2), random.integers(3000, size=(2, 24_000))
    fans = random.permutation(3000)[:240].reshape(60, 4)
    small = [fans[:, 1:].ravel(), fans[:, 0].repeat(3)]
    amounts = np.append(balance[ends[0]], random.normal(4, 0.3, 180).round(2))
    builder.add_rows(list(map(str, range(3000))), {"balance": list(map(str, balance))})
    sources, targets = (list(map(str, each)) for each in np.hstack([ends, small]))
    builder.add_edges(sources, targets, {"amount": list(map(str, amounts))})
    shard = Shard((builder.build(),))
    (found,) = learn_here(shard, LearnOptions(query=parse_text(FAN_IN), grow=True)).patterns
    listed = match_here(shard, found.query, MatchOptions(k=60)).matches
    assert {frozenset(m.nodes.values()) for m in listed} == {frozenset(map(str, f)) for f in fans}


def test_grown_fan_ins_are_still_the_planted_ones():
    shard = read_graph([public_data("amlsim-fanin")])
    (found,) = learn_here(shard, LearnOptions(query=parse_text(FAN_IN), grow=True)).patterns
    assert len(found.query.nodes) > 3
    listed = match_here(shard, found.query, MatchOptions(k=50, distinct="disjoint")).matches
    edges = [edge for match in listed for link in match.links for edge in link.edges]
    assert len(edges) >= 150
    assert max(float(edge.attributes["amount"]) for edge in edges) < 100


@pytest.mark.parametrize(("shape", "lost"), [(TREE, 0.2), (LOOPS, 0.2), (TREE, 0)])
def test_max_missing_is_learned_from_copies_that_lack_links(shape, lost):
    garden = Garden(2500, 7, density=3)
    background = len(garden.ends)
    garden.plant(garden.design(shape), 100)
    kept = [at < background or garden.random.random() >= lost for at in range(len(garden.ends))]
    garden.ends, garden.edges.rows = (
        list(compress(t, kept)) for t in (garden.ends, garden.edges.rows)
    )
    shard, (planted,) = garden.whole(), garden.planted
    (found,) = learn_here(shard).patterns
    assert planted.among([found])
    assert found.missing_share == pytest.approx(lost, abs=lost / 2)
    assert (found.query.max_missing > 0) == (lost > 0)
    listed = match_here(shard, found.query, MatchOptions(k=100, distinct="disjoint")).matches
    hits = [any(len(copy & {*m.nodes.values()}) > 3 for copy in planted.copies) for m in listed]
    assert sum(hits) >= 75
