"""Analysts' questions on the public data, whose answers came from SQL."""

import pytest

from tests.match.running import match_here
from tools.bench.questions import QUESTIONS, whole_graph


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return tmp_path_factory.mktemp("graphs")


@pytest.mark.parametrize("question", QUESTIONS, ids=lambda question: question.name)
def test_in_one_process(question, work):
    if obstacle := question.obstacle():
        pytest.skip(obstacle)
    result = match_here(whole_graph(work, question.data), *question.parsed())
    assert question.is_answered_by(result)
