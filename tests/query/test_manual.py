"""Every example in docs/queries.md says what the page claims."""

import json
import re
import shlex
from pathlib import Path

import pytest

from p2pmatch.errors import InputError
from p2pmatch.query import limits
from p2pmatch.query.document import parse_query
from p2pmatch.query.text import parse_text

PAGE = (Path(__file__).parents[2] / "docs" / "queries.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(f"```{language}\n(.*?)\n```", PAGE, re.DOTALL)


def table(title):
    section = PAGE.partition(f"\n## {title}\n")[2].partition("\n#")[0]
    rows = [line[2:-2].split(" | ") for line in section.splitlines() if line.startswith("| ")]
    assert len(rows) > 1
    return [[cell.strip("`").replace("\\|", "|") for cell in row] for row in rows[1:]]


def test_whole_queries_agree():
    texts = [parse_text(text) for text in blocks("cypher")]
    assert texts == [parse_query(json.loads(document)) for document in blocks("json")]
    assert texts[0].norm == 8


def test_terms_agree():
    for text, entry, _ in table("Terms"):
        document = {"nodes": {"a": json.loads(f"{{{entry}}}")}}
        assert parse_text(f"(a {{{text}}})") == parse_query(document)


def test_links_agree():
    for text, link, _ in table("Nodes and links"):
        document = {"nodes": {"a": {}, "b": {}}, "links": [json.loads(link)]}
        assert parse_text(text) == parse_query(document)


def test_conditions_parse():
    for text, _ in table("Conditions"):
        assert parse_text(f"(a)-[x]->(b)-[y]->(c) WHERE {text}").conditions


def test_the_error_is_the_real_one():
    command, _, printed = blocks("console")[0].partition("\n")
    with pytest.raises(InputError) as caught:
        parse_text(shlex.split(command)[-1])
    assert printed == f"error: {caught.value}"


def test_the_limits_are_the_real_ones():
    stated = sorted(int(most.replace(",", "")) for _, most in table("Limits"))
    assert stated == sorted(value for name, value in vars(limits).items() if name.isupper())
