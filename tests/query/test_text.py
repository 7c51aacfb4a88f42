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
        ("(a) ^WHERE a.age > 3", "no WHERE"),
        ("(a)-->(b) ^WHERE NOT (b)-->(a)", "absent link"),
        ("MATCH (a)\n\t^RETURN a", "leave out RETURN"),
        ("(a) ^LIMIT 3", "-k"),
        ("(a)-^>(b)", "a link is written"),
        ("(a:A^:B)", "two labels at once"),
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
        ("(a)-->(b {x: ^a.x})", "another part of the match"),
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
    ["(a)" + "--()" * 200_000, "(a {x: [" + "1," * 400_000 + "]})", "(a)" + " " * 2**20],
    ids=["links", "list", "length"],
)
def test_text_past_a_limit_is_refused(text):
    with pytest.raises(InputError, match="over the limit"):
        parse_text(text)


def test_text_says_everything_that_json_can():
    for seed in range(600):
        query = parse_query(random_document(Random(seed)))
        text = query_to_text(query)
        assert text.replace("\n", "").isprintable()
        assert parse_text(text) == query, text


def test_fuzzed_text_is_refused_with_a_caret_or_still_round_trips():
    scraps = [*WORDS, *"()[]{}<>-:,|!*~.;`'\"0٣", "..", "+-", "NOT", "\\u", "\ud800", "9" * 5000]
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
        """load_query('{"nodes": {"a": {}}}'); print("lark" in sys.modules)"""
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
