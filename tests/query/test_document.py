import copy
import json
import math
from datetime import date
from random import Random

import msgpack
import pytest

from p2pmatch.errors import InputError
from p2pmatch.query.document import parse_query, query_to_json
from p2pmatch.query.model import Around, Between, Equals, Link, Mix, Near, Term
from tests.query.awkward import random_document
from tests.shared import public_data
from tools.acceptance import reference

MARCH = 1709251200  # date -u -d 2024-03-01 +%s


def with_term(term):
    return {"nodes": {"a": {"x": term}}}


def with_link(**fields):
    return {"nodes": {"a": {}, "bob": {}}, "links": [{"source": "a", "target": "bob", **fields}]}


@pytest.mark.parametrize(
    ("term", "test"),
    [
        ("7", Equals(("7",))),
        ([7, "x", 7.0], Equals((7.0, "x"))),
        (True, Equals(("true", 1.0))),
        (2**53 + 1, Equals(("9007199254740993",))),
        ({"near": -4}, Near(-4, 4)),
        ({"near": 0}, Near(0, 1)),
        ({"near": date(2024, 3, 1)}, Near(MARCH, 86400, True)),
        ({"near": "2024-03-01T01:00+01:00", "scale": "1h 30m"}, Near(MARCH, 5400, True)),
        ({"near": "2024-03-01", "scale": 90}, Near(MARCH, 90, True)),
        ({"between": [None, "2024-03-01"]}, Between(None, MARCH, None, True)),
        ({"between": [0, 0], "scale": 2}, Between(0, 0, 2)),
        ({"mix": {"DB": 1, "ml": 0}}, Mix((("db", 1), ("ml", 0)))),
        ({"around": {"Y": 1, "x": 2}, "scale": 3}, Around(("y", 1), ("x", 2), 3)),
    ],
)
def test_terms_mean_what_they_say(term, test):
    assert parse_query(with_term(term)).nodes[0].terms == (Term("x", test),)


def test_self_loops_and_parallel_links_are_kept():
    document = with_link(max_hops=2)
    document["links"] += [*document["links"], {"source": "a", "target": "a", "absent": True}]
    path = Link(0, 1, max_hops=2)
    assert parse_query(document).links == (path, path, Link(0, 0, absent=True))


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([], "query: expected an object"),
        ({}, "nodes: a query needs at least one node"),
        ({"node": {}}, 'node: unknown key; did you mean "nodes"?'),
        ({"nodes": {"a": {}, "b": {}}}, 'nodes.b: no links join "b" to "a"'),
        ({"nodes": {"a": {"Age": 1, "age ": 2}}}, 'repeats "Age"'),
        ({"nodes": {"\ud800": {}}}, "not valid Unicode"),
        ({"nodes": {"a": {}}, "max_missing": -1}, "max_missing: must be from 0"),
        (with_term(None), "nodes.a.x: expected text, a number"),
        (with_term([1, [2]]), "nodes.a.x[1]: expected text"),
        (with_term(math.nan), "expected a finite number, not NaN"),
        (with_term(10**5000), "expected a finite number"),
        (with_term({"naer": 1}), 'nodes.a.x.naer: unknown key; did you mean "near"?'),
        (with_term({"near": 1, "like": "x"}), "it has near and like"),
        (with_term({"near": "40"}), "without quotes"),
        (with_term({"near": True}), "expected a number, not true"),
        (with_term({"near": "0001-01-01T00:00+05:00"}), "years 1 to 9999"),
        (with_term({"near": 1, "scale": 0}), "nodes.a.x.scale: must be above 0"),
        (with_term({"near": 1, "scale": "2h"}), "scale: expected a number"),
        (with_term({"near": "2024-03-01", "scale": "1M"}), "expected a duration"),
        (with_term({"equals": 1, "weight": -1}), "nodes.a.x.weight: must be from 0"),
        (with_term({"equals": 1, "required": "no"}), "expected true or false"),
        (with_term({"between": [2, 1]}), "swap them"),
        (with_term({"between": [1, "2024-03-01"]}), "one end is a date"),
        (with_term({"mix": {"db": 0}}), "add up"),
        (with_term({"around": {"lat": 1, "lon": 2}}), "needs a scale"),
        (with_term({"around": {"lon": 120, "lat": 2}, "scale": 1}), "from -90 to 90"),
        (with_link(target="bobb"), 'links[0].target: there is no node "bobb"; did you mean "bob"?'),
        (with_link(absent=True), "absent links do not count"),
        (with_link(max_hops=1.5), "whole number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named_with_its_place(document, message):
    with pytest.raises(InputError) as caught:
        parse_query(document)
    assert message in str(caught.value)


def test_a_key_that_changes_nothing_draws_a_warning():
    def document(term, link):
        links = [{"source": "a", "target": "b"}, {"source": "b", "target": "a", **link}]
        return {"nodes": {"a": {"x": term}, "b": {}}, "links": links}

    told = []
    idle = document({"like": "x", "scale": 2}, {"absent": True, "required": True, "max_hops": 3})
    assert parse_query(idle, told.append) == parse_query(document({"like": "x"}, {"absent": True}))
    assert [line.split(": ignored")[0] for line in told] == ["nodes.a.x.scale", "links[1].max_hops"]


@pytest.mark.parametrize(
    ("limit", "make"),
    [
        (
            100,
            lambda n: {
                "nodes": {str(i): {} for i in range(n)},
                "links": [{"source": "0", "target": str(i)} for i in range(n)],
            },
        ),
        (500, lambda n: with_link() | {"links": with_link()["links"] * n}),
        (100, lambda n: with_link(where={str(i): 1 for i in range(n)})),
        (16, lambda n: with_link(max_hops=n)),
        (10**6, lambda n: with_term({"equals": 1, "weight": n})),
        (10_000, lambda n: with_term(list(range(n)))),
        (10_000, lambda n: with_term({"like": "x" * n})),
        (1000, lambda n: with_term({"mix": {str(i): 1 for i in range(n)}})),
        (1000, lambda n: {"nodes": {"x" * n: {}}}),
    ],
)
def test_limits_are_exact(limit, make):
    parse_query(make(limit))
    with pytest.raises(InputError, match=f"{limit:,}"):
        parse_query(make(limit + 1))


def test_a_query_survives_json_and_the_wire():
    for seed in range(400):
        query = parse_query(random_document(Random(seed)))
        document = query_to_json(query)
        assert parse_query(json.loads(json.dumps(document, allow_nan=False))) == query
        assert parse_query(msgpack.unpackb(msgpack.packb(document))) == query


def test_null_costs_agree_with_the_reference():
    null_cost = reference.null_cost
    for seed in range(100):
        document = random_document(Random(seed))
        present = [link["where"] for link in document["links"] if not link.get("absent")]
        parts = [*document["nodes"].values(), *present]
        soft = 0.5 * document.get("where", "").count("+- 5 * 0.5")
        assert parse_query(document).norm == pytest.approx(sum(map(null_cost, parts)) + soft)


def test_published_queries_are_accepted():
    lines = public_data("hprd", "queries.jsonl").read_text().splitlines()
    assert [len(parse_query(json.loads(line)["query"]).nodes) for line in lines] == [16] * 100


def _slots(value):
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _slots(value[key])


def test_a_damaged_document_is_refused_or_still_round_trips():
    junk = [None, True, -1, 0, 1e308, math.inf, 10**400, "", "x", b"x", [], [[]], {}, {1: 2}]
    refused = 0
    for seed in range(1000):
        random = Random(seed)
        document = random_document(random)
        holder, key = random.choice(list(_slots(document)))
        holder[key] = copy.deepcopy(random.choice(junk))
        try:
            query = parse_query(document)
        except InputError:
            refused += 1
        else:
            assert parse_query(query_to_json(query)) == query
    assert 500 < refused < 1000
