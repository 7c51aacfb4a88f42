"""The warnings about what a person probably meant: each comes, and its fix ends it."""

import pytest

from p2pmatch import find_matches
from p2pmatch.graph.shard import Shard
from tests.match.cases import build

ROWS = [{"id": n, "label": "port", "land": land} for n, land in zip("abcd", "NSSD", strict=True)]
EDGES = [
    {"source": s, "target": t, "label": "route", "km": km}
    for s, t, km in ("ab1", "ab2", "bc3", "cd4")
]
PORTS = Shard((build(ROWS, EDGES),))
ROUTE = '(x:port {land: "N"})-[:route]->(y:port {land: "S"})'
TWICE = "(x)-[s]->(y)<-[t]-(x)"
PATH = '(x {land: "N"!})-[*..3]->(y {land: "D"!})'
NEAR = "MATCH (x)-[{km: ~1 +- 9}]->(y) RETURN"


@pytest.mark.parametrize(
    ("query", "options", "words", "fix"),
    [
        (ROUTE, {"count": True}, "--count also counts", {"exact": True}),
        (ROUTE, {"k": None}, "--all also lists", {"max_cost": 0}),
        (f"{NEAR} count(*)", {}, "totals", {"exact": True}),
        ("(x)-[s]->(y) WHERE s.km ~ 1 +- 2", {"count": True}, "s.km ~ 1", {"exact": True}),
        (TWICE, {}, "one edge serves both link 1 (x->y) and link 2", {"distinct": "edges"}),
        ("(x)-->(y)--(x)", {}, "one edge serves both", {"distinct": "edges"}),
        (PATH, {"max_cost": 0}, "only a single edge", {"max_cost": None, "exact": True}),
        ('(x {land: "D"})-->(y {land: "N"})', {}, "even the best", {"exact": True}),
        ("(x)-[{km: 7..9}]->(y)", {}, "misses km: 7..9 of x->y", {"exact": True}),
    ],
)
def test_each_warning_comes_and_its_fix_ends_it(query, options, words, fix):
    [warning] = find_matches(query, PORTS, **options).warnings
    assert words in warning
    assert any(f"--{flag.replace('_', '-')}" in warning for flag in fix)
    assert not find_matches(query, PORTS, **options | fix).warnings


@pytest.mark.parametrize(
    ("query", "options"),
    [
        (ROUTE, {}),
        ("(x:port!)-[:route!]->(y), NOT (y)-[:route]->(x)", {"count": True}),
        ("(x:port)-[:route]->(y)", {"k": None}),
        (f"MATCH {ROUTE} RETURN count(*)", {}),
        (f"MATCH {TWICE} RETURN x", {"count": True}),
        (f"{NEAR} x", {}),
        (f"{TWICE} WHERE s <> t", {}),
        (f"{TWICE} WHERE s = t", {}),
        ("(x)-[{km: 1!}]->(y)<-[{km: 2!}]-(x)", {}),
        (PATH, {"max_cost": 2}),
        ("(x)-[{km: ~90 +- 2}]->(y)", {}),
        ('(x {land: "F" * 0.2})', {}),
    ],
)
def test_a_query_that_means_what_it_says_draws_none(query, options):
    assert find_matches(query, PORTS, **options).warnings == ()


def test_the_hint_names_a_condition_that_nothing_meets():
    result = find_matches("(x)-[s]->(y) WHERE s.km > 9 AND x.land <> y.land", PORTS)
    assert result.hint.endswith("requires, with WHERE s.km > 9")
