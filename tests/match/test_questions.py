"""Analysts' questions on the public data, whose answers came from SQL."""

import pytest

from tests.match.running import match_here
from tools.bench.questions import MORE_QUESTIONS, QUESTIONS, ask_peers, split_graph, whole_graph


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return tmp_path_factory.mktemp("graphs")


@pytest.mark.parametrize("question", QUESTIONS, ids=lambda question: question.name)
def test_in_one_process(question, work):
    if obstacle := question.obstacle():
        pytest.skip(obstacle)
    result = match_here(whole_graph(work, question.data), *question.parsed())
    assert question.is_answered_by(result)


@pytest.mark.parametrize(
    "question", [q for q in QUESTIONS + MORE_QUESTIONS if q.needs], ids=lambda q: q.name
)
def test_conditions_over_four_peers(question, work):
    if obstacle := question.obstacle():
        pytest.skip(obstacle)
    shards, shipped = split_graph(work, question.data, None, 1)
    result = ask_peers(question, shards, 1)
    assert question.is_answered_by(result)
    assert result.stats.bytes <= shipped + 20_000
