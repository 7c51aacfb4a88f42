"""A rough query is corrected by the data, and keeps what the data cannot correct."""

from functools import cache

import pytest

from p2pmatch.errors import InputError
from p2pmatch.jobs.learn.model import LearnOptions
from p2pmatch.query.document import parse_query, query_to_json
from tests.learn.planting import TREE, Garden, learn_here, learn_on_peers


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
