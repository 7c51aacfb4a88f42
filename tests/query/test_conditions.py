import json
import math
from pathlib import Path
from random import Random

import numpy as np
import pytest

from p2pmatch.graph.column import Column
from p2pmatch.query.costs import mismatches
from p2pmatch.query.document import parse_query, query_to_json
from p2pmatch.query.evaluation import price_of, truth_of
from p2pmatch.query.expressions import Variable
from p2pmatch.query.model import make_exact
from p2pmatch.query.text import parse_text
from p2pmatch.query.values import Values
from p2pmatch.query.windows import DATE, NUMBER, Span, window
from p2pmatch.query.writing import query_to_text
from tests.match.cases import Case
from tests.query.conditions import CONSTANTS, Conditions, conditional_case
from tools.acceptance import conditions, reference

NUMBERS = ["0", "1", "2", "7", "007", "7.0", "-3", "0.1", "0.3", "1709251200", "1709337600.5"]
DATES = ["2024-03-01", "2024-03-02", "2024-03-01T01:00+01:00", "2024-02-29T23:59:59"]
CELLS = [
    *[*NUMBERS, *DATES, "20240301", "20240301.0", "9007199254740992", "9007199254740993"],
    *["", "", "n/a", "Acme", " acme", "a|B", "p", "TRUE", "10.1.2.3", "11.1.2.3"],
]
NAMED = ["a.x", "b.x", "a.id", "b.label", "t.w", "t.w", "u.w"]
WRITTEN = [*CONSTANTS, '"2024-03-01"', "1709251200", "9007199254740993"]


def one(text):
    return parse_text(f"(a)-[t]->(b)-[u]->(c) WHERE {text}").conditions[0]


def key(variable):
    return ("abc" if variable.part == "node" else "tu")[variable.position], variable.attribute


def draw_cells(rng, variable, rows, cells=CELLS):
    if variable.attribute is None:
        return rng.choices(range(2), k=rows)
    return rng.choices([cell for cell in cells if cell or not variable.is_id], k=rows)


def from_two_shards(cells):
    parts = [cells[:7], cells[7:]]
    return Values.concatenate([Values.of_column(Column.of(x), np.arange(len(x))) for x in parts])


def test_the_evaluator_agrees_with_the_reference():
    outcomes = set()
    for seed in range(700):
        rng = Random(seed)
        text = Conditions(rng, NAMED, [("a", "b"), ("t", "u")], WRITTEN).conjunct()
        condition, (tree,) = one(text), conditions.parse(text)
        cells = {variable: draw_cells(rng, variable, 40) for variable in condition.variables}
        table = {v: from_two_shards(x) if v.attribute else np.array(x) for v, x in cells.items()}
        rows = [
            {key(v): None if column[n] == "" else column[n] for v, column in cells.items()}
            for n in range(40)
        ]
        expected = [conditions.price(tree, row) for row in rows]
        assert price_of(condition, table, 40).tolist() == pytest.approx(expected), text
        assert len(price_of(condition, {v: x[:0] for v, x in table.items()}, 0)) == 0
        if not condition.is_soft:
            truths = [{None: 0.5}.get(t := conditions.truth(tree, row), t) for row in rows]
            assert truth_of(condition.test, table, 40).tolist() == truths, text
            outcomes.update(truths)
    assert outcomes == {0, 0.5, 1}


@pytest.mark.parametrize(
    ("text", "t", "u", "price"),
    [
        ("t.w < u.w", "9", "10", 0),
        ("t.w < u.w", "9", "10 kg", math.inf),
        ("t.w = u.w", "1709251200", "1 March 2024", 0),
        ("u.w - t.w = 1d", "2024-02-29", "1709251200", 0),
        ("u.w <= t.w + 1m", "5", "65", 0),
        ("t.w = u.w", "4000000000000000001", "4000000000000000002", math.inf),
        ("NOT t.w = u.w", "", "1", math.inf),
        ("t.w ~ u.w +- 4h * 2", "2024-03-01T01:00", "2024-03-01", 0.5),
        ("t.w ~ u.w +- 4 * 2", "", "1", 2),
    ],
)
def test_numbers_else_times_else_text(text, t, u, price):
    table = {Variable("link", n, "w"): Values.of([cell]) for n, cell in enumerate((t, u))}
    assert price_of(one(text), table, 1).tolist() == [price]


def test_equal_values_have_equal_join_keys():
    values, condition = Values.of(CELLS), one("t.w = u.w")
    left, right = np.indices((len(CELLS), len(CELLS))).reshape(2, -1)
    table = dict(zip(condition.equated, (values[left], values[right]), strict=True))
    equal = price_of(condition, table, len(left)) == 0
    same = values[left].join_keys() == values[right].join_keys()
    assert same[equal].all()
    assert len(set(Values.of(["1", "2", "a", "b", *DATES[:2]]).join_keys())) == 6


def test_a_window_never_excludes_a_match():
    excluded, sought = 0, Variable("link", 1, "w")
    for seed in range(900):
        rng = Random(seed)
        draw = Conditions(rng, ["t.w", "a.x", "u.w"], constants=WRITTEN)
        text = draw.soft() if seed % 4 == 0 else draw.comparison()
        condition, pool = one(text), rng.choice([CELLS, NUMBERS, DATES])
        table = {
            v: Values.of(draw_cells(rng, v, 200, pool)) for v in {*condition.variables, sought}
        }
        spans = {variable: Span.of(values) for variable, values in table.items()}
        own, slack = spans.pop(sought), rng.choice([0, 0, 2])
        spans = {v: Span(x.low - slack, x.high + slack, x.kind) for v, x in spans.items()}
        met = price_of(condition, table, 200) <= 0.5
        for kind in (NUMBER, DATE):
            low, high = window(condition, sought, kind, spans, 200, budget=0.5)
            outside = (own.kind == kind) & ((own.low < low) | (own.low > high))
            assert not (outside & met).any(), text
            excluded += outside.sum()
    assert excluded > 10_000


@pytest.mark.parametrize(
    ("text", "given", "ends"),
    [
        ("u.w <= t.w + 24h", "1970-01-02", (-math.inf, 172_800)),
        ("u.w > t.w - 1h", "1970-01-02", (82_800, math.inf)),
        ("abs(t.w - u.w) < 1h", "1970-01-02", (82_800, 90_000)),
        ("u.w >= 0.9 * t.w", "100", (90, math.inf)),
        ("t.w = u.w", "100", (100, 100)),
        ("t.w - u.w <= 60", "100", (40, math.inf)),
        ("u.w * -2 < t.w", "100", (-50, math.inf)),
        ("u.w ~ t.w +- 50", "100", (75, 125)),
    ],
)
def test_the_usual_windows_are_tight(text, given, ends):
    span = Span.of(Values.of([given]))
    others = {Variable("link", 0, "w"): span}
    low, high = window(one(text), Variable("link", 1, "w"), span.kind[0], others, 1, budget=0.5)
    assert (low[0], high[0]) == pytest.approx(ends)


def test_what_a_holder_can_judge_alone():
    assert [one(x).only_link for x in ("u.x < u.y", "u.x < t.x", "a.x < 1")] == [1, None, None]
    found = [one(x).only_attribute for x in ("b.x < 1 OR b.x > 2", "b.x < b.y", "t.x < 1")]
    assert found == [Variable("node", 1, "x"), None, None]


def test_what_a_condition_names_is_required_and_its_weight_counts():
    query = parse_text("(a)-[t]->(b)-[u]->(c) WHERE t.x ~ a.x +- 1 * 3 MISSING 1")
    assert [node.required for node in query.nodes] == [True, False, False]
    assert [(link.name, link.required) for link in query.links] == [("t", True), (None, False)]
    assert query.norm == 5 + 3


def test_both_kinds():
    term, cells = parse_text("(a:A:B)").nodes[0].terms[0], ["A", "b;C|a", "B|C"]
    found = mismatches(term, {"label": Column.of(cells)}, 3)
    assert found.table[found.codes].tolist() == [1, 0, 1]


def test_the_reference_reads_a_query_and_its_rewritten_forms_alike(tmp_path):
    matched = 0
    for seed in range(60):
        case = conditional_case(seed, nodes=5)
        graph = reference.Graph(*case.write(tmp_path / str(seed)))
        assert parse_text(query_to_text(case.query)) == case.query
        found = reference.mappings(graph, case.document)
        assert reference.mappings(graph, query_to_json(case.query)) == found
        exact = reference.mappings(graph, reference.exact(case.document))
        assert reference.mappings(graph, query_to_json(make_exact(case.query))) == exact
        matched += bool(found)
    assert matched > 15


def test_the_reference_on_a_case_worked_by_hand(tmp_path):
    ends = [("1", "2", "5"), ("1", "2", "5"), ("1", "2", "1"), ("2", "3", "2"), ("2", "3", "9")]
    edges = [{"source": a, "target": b, "w": w} for a, b, w in ends]
    graph = reference.Graph(*Case([([], edges)], {}, None).write(tmp_path))

    def costs(text, listing=reference.mappings):
        return [each[0] for each in listing(graph, query_to_json(parse_text(text)))]

    chain = "(a)-[t]->(b)-[u]->(c) WHERE u.w > t.w AND u.w ~ t.w +- 8"
    assert costs(chain) == [1 / 8]
    assert costs(chain, reference.distinct_edges) == [1 / 8, 4 / 8, 1]
    assert len(costs("(a)-->(b), (a)-->(b)", reference.distinct_edges)) == 4
    assert len(costs("(a)-->(b), NOT (b)-->()")) == 1
    assert len(costs("(a)--(b)", lambda *x: reference.per(reference.mappings(*x), "a"))) == 3


def test_every_acceptance_question_parses():
    path = Path(__file__).parents[2] / "tools" / "acceptance" / "questions.jsonl"
    queries = [parse_text(json.loads(line)["pattern"]) for line in path.read_text().splitlines()]
    assert len(queries) == 30
    for query in queries:
        assert parse_query(query_to_json(query)) == parse_text(query_to_text(query)) == query
