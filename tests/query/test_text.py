import subprocess
import sys
from random import Random

import pytest

from p2pmatch.errors import InputError
from p2pmatch.query.document import parse_query, query_to_json
from p2pmatch.query.text import parse_text
from p2pmatch.query.writing import query_to_text
from tests.query.awkward import WORDS, random_document


def test_the_advisor_triangle():
    text = "(s:Student)-[:advisor]->(p {age: ~50})-[:teacherOf]->(c), (s)-[:takesCourse]->(c)"
    assert query_to_json(parse_text(text)) == {
        "nodes": {"s": {"label": "Student"}, "p": {"age": {"near": 50}}, "c": {}},
        "links": [
            {"source": "s", "target": "p", "where": {"label": "advisor"}},
            {"source": "p", "target": "c", "where": {"label": "teacherOf"}},
            {"source": "s", "target": "c", "where": {"label": "takesCourse"}},
        ],
    }


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("match (a) - -> (b) MATCH (b)<-->(c);", "(a)-->(b)--(c)"),
        ("()-[r]->(_1)<-[]-()", "(_2)-->(_1)<--(_3)"),
        ("(a)-[r:x|:y*1..3]-(b) // why\n/* and\nhow */ # so", "(a)-[:x|y*..3]-(b)"),
        ("(a:A&B)-[r]->(b) where not (b)<-[:x]-() and 1=1", "(a:A:B)-->(b), NOT (b)<-[:x]-()"),
        ("(a) WHERE 1<a.X<=2 and a.y != -3", "(a) WHERE 1 < a.x AND a.x <= 2 AND a.y <> -3"),
        (
            "(a) WHERE a.open AND a.t<date('2024-03-01')",
            '(a) WHERE a.open = true AND a.t < "2024-03-01"',
        ),
        (
            "(a) WHERE a.missing ~ 1 ± 2 hours MISSING 1",
            "(a) WHERE a.missing ~ 1 +- 2 hours MISSING 1",
        ),
        (
            "match (a:A)-[r]->() // return\nwhere a.x='match' match (a:B)--(b) return b, sum(r.w);",
            'MATCH (a:A:B)-[r]->(_1) MATCH (a)--(b) WHERE a.x = "match" RETURN b, sum(r.w)',
        ),
        (
            "(n) WHERE NOT((n)--()) RETURN count(1) AS c",
            "MATCH (n), NOT (n)--() RETURN count(*) AS c",
        ),
        ("(a:A)-->(b), (a:A {x: 1,})", "(a:A {x: 1})-->(b)"),
        ("(`x``y`:'A b' {\"Age\": 'it\\'s'})", '("x`y":`A b` {age: "it\'s"})'),
        ('(a {x: “é”, y: "\\ud83d\\ude00\\u001b"})', '(a {x: "é", y: "😀\\u001b"})'),
        ("(a {x: 1.., y: ..-2±.5, z: TRUE})", '(a {x: >= 1, y: <= -2 +- 0.5, z: ["true", 1]})'),
        ('(a {t: ~"2024-03-01" +- 1 h 30 min})', "(a {t: ~2024-03-01 +- 90m})"),
        (
            '(a {t: >= date("2024-03-01"), d: 2024-03-01})',
            '(a {t: >= 2024-03-01, d: "2024-03-01"})',
        ),
        (
            "(not:match {mix: mix {like: 1}}) missing 2",
            "(not:match {mix: mix {like: 1}}) MISSING 2",
        ),
    ],
)
def test_other_spellings(text, written):
    assert query_to_text(parse_text(text)) == written


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("(a^", "but the pattern ends"),
        ("(a) WHERE a.age >^", "but the text ends"),
        ("(a) WHERE a.city = ^Oslo", "text needs quotes"),
        ("(a) WHERE a.x ^== 1", "written ="),
        ("(a) WHERE a.x ~ 3^", "a scale"),
        ("(a) WHERE a.x = 1 OR ^a.x ~ 3 +- 1", "outermost AND"),
        ("(a) WHERE a.x = 1 OR ^NOT (a)-->()", "outermost AND"),
        ("(a) WHERE a.ip IN subnet(^'10/8')", "a network"),
        ("(a) WHERE a.t > ^2024-13-01", "not a date"),
        ("(a) WHERE a.x ^+ ' ' = 'b'", "joining text"),
        ("(a) WHERE ^1 = 2", "reads nothing"),
        ("(a)-[r]->(b) WHERE a ^= r", "compared with another"),
        ("(a)-[r*..2]->(b) WHERE ^r.x = 1", "cannot be named"),
        ("(a)-[r]->(b)-[r]->(c) WHERE ^r.x = 1", "more than one"),
        ("(a), NOT (a)-->^(:B)", "labels, terms or a new name"),
        ("(a)-->(b) WHERE NOT (b)-->^(a:A)", "labels, terms or a new name"),
        ("MATCH (a) WHERE ^(a)-->() RETURN a", "after NOT"),
        ("MATCH (a)\n\t^OPTIONAL MATCH (a)-->(b) RETURN a", "OPTIONAL MATCH is not"),
        ("MATCH (a) WHERE a.x = 1 ^OPTIONAL MATCH (a)-->(b) RETURN a", "OPTIONAL MATCH is not"),
        ("MATCH (a) ^WITH a RETURN a", "WITH is not"),
        ("MATCH (a) WHERE a.x = 1 ^WITH a RETURN a", "WITH is not"),
        ("^UNWIND [1] AS x RETURN x", "UNWIND is not"),
        ("MATCH (a) ^SET a.x = 1", "SET is not"),
        ("MATCH ^p = (a)-->(b) RETURN p", "named paths"),
        ("MATCH (a)-[^*1..2]->(b) RETURN a", "variable-length"),
        ("MATCH (a) WHERE a.x = ^$x RETURN a", "parameters"),
        ("MATCH (a) WHERE ^size(a.x) = 1 RETURN a", "size() is not"),
        ("MATCH (a) WHERE NOT ^EXISTS { (a)-->() } RETURN a", "subqueries (EXISTS"),
        ("MATCH (a) RETURN ^avg(a.x)", "avg() is not"),
        ("MATCH (a) RETURN a.x ^+ 1", "expressions in RETURN"),
        ("MATCH (a) RETURN a ^SKIP 1", "SKIP is not"),
        ("MATCH (a) RETURN a ^UNION MATCH (a) RETURN a", "UNION is not"),
        ("MATCH (a)-[r]->() RETURN ^r", "whole link"),
        ("MATCH (a) RETURN DISTINCT a.x ORDER BY ^a.y", "what is returned"),
        ("MATCH (a)-->(b) ^MISSING 1 RETURN a", "no link may be missing"),
        ("(a)-->(b) WHERE NOT ^(b)-[*..2]->(a)", "variable-length"),
        ("MATCH (a)-->^{1,3}(b) RETURN a", "quantified"),
        ("MATCH (a:^!B) RETURN a", "negated label"),
        ("(a) ^LIMIT 3", "-k"),
        ("(a)-^>(b)", "a link is written"),
        ("(a:A|B^:C)", "a mixture"),
        ("(a:has^-part)", "backticks"),
        ("(a {x: ^Oslo})", "text needs quotes"),
        ('(a {x: ^"Oslo})', "never closed"),
        ("(a) ^/* note", "never closed"),
        ('(a {x: "C:^\\data"})', "unknown escape"),
        ("(a {x: ^> 3})", ">="),
        ("(a {x^= 3})", "name: value"),
        ("(a {x: 1 ^y: 2})", 'not "y"'),
        ("(a {id: ^007})", "leading zero"),
        ("(a {^x: 1e999})", "finite"),
        ("(a {x: 1, ^x: 2})", "another term"),
        ("(a {m: mix {x: 1, ^x: 2}})", "twice"),
        ("(a {^g: around {x: 1, y: 2} +- 1.2km3km})", "expected a number"),
        ("(a)-[^*]->(b)", "longest length"),
        ("(a)-[*^2..3]->(b)", "least path length"),
        ("(a)-->(b {x: ^a.x})", "WHERE b.x = a.x"),
        ("(a)^-[*..17]->(b)", "from 1 to 16"),
        ("(a)-->(b), ^NOT (a)-->(b)-->(a)", "exactly one link"),
        ("^REQUIRED (a)", "for links"),
        ("(a),\n^(b)", "must be connected"),
    ],
)
def test_the_caret_stands_under_the_fault(marked, message):
    before, _, after = marked.partition("^")
    with pytest.raises(InputError) as caught:
        parse_text(before + after)
    heading, _, caret = str(caught.value).splitlines()
    lines = before.split("\n")
    assert heading.startswith(f"pattern:{len(lines)}:{len(lines[-1]) + 1}: ")
    assert message in heading
    assert caret == " " * (2 + len(lines[-1])) + "^"


def test_the_caret_allows_for_wide_characters_and_long_lines():
    with pytest.raises(InputError, match=r"\n  \(名前 \?\)\n {8}\^$"):
        parse_text("(名前 ?)")
    with pytest.raises(InputError) as caught:
        parse_text("(a)" + "-->(a)" * 400 + "?" + "-->(a)" * 50)
    _, line, caret = str(caught.value).splitlines()
    assert len(line) < 140
    assert line[caret.index("^")] == "?"


@pytest.mark.parametrize(
    "text",
    [
        *["(a)" + "--()" * 200_000, "(a {x: [" + "1," * 400_000 + "]})", "(a)" + " " * 2**20],
        *[f"(a) WHERE {step * 50_000}" for step in ("(", "NOT ", "-", "a.x + ", "a.x = 1 OR ")],
        "(a) WHERE a.x IN [" + "1," * 400_000,
        "MATCH (a) RETURN a ORDER BY " + "a, " * 1000,
    ],
    ids=["links", "list", "length", "brackets", "nots", "signs", "sum", "ors", "in", "columns"],
)
def test_text_past_a_limit_is_refused(text):
    with pytest.raises(InputError, match=r"(over|past) the limit"):
        parse_text(text)


def test_text_says_everything_that_json_can():
    for seed in range(600):
        query = parse_query(random_document(Random(seed)))
        text = query_to_text(query)
        assert text.replace("\n", "").isprintable()
        assert parse_text(text) == query, text
        assert parse_query(query_to_json(query)) == query


def test_fuzzed_text_is_refused_with_a_caret_or_still_round_trips():
    scraps = [*WORDS, *"()[]{}<>-:,|!*~.;`'\"0٣", "..", "+-", "NOT", "\\u", "\ud800", "9" * 5000]
    scraps += [" WHERE ", " RETURN ", " MATCH ", " IN ", " OR ", "abs(", "1M", "=", "/", " AS "]
    refused = 0
    for seed in range(300):
        random = Random(seed)
        whole = query_to_text(parse_query(random_document(random)))
        for _ in range(8):
            at = random.randrange(len(whole))
            text = whole[:at] + random.choice(scraps) + whole[at + random.choice([0, 1, 5]) :]
            try:
                query = parse_text(text)
            except InputError as error:
                assert str(error).endswith("^")
                refused += 1
            else:
                assert parse_text(query_to_text(query)) == query
    assert 1000 < refused < 2400


def test_a_json_query_does_not_load_the_parser():
    script = (
        "import sys; from p2pmatch.query.loading import load_query;"
        """load_query('{"nodes": {"a": {}}, "where": "a.x > 1", "return": "a"}');"""
        """print("lark" in sys.modules)"""
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
