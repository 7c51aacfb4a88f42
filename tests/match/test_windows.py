"""A search driven by hand, so that a window grows at each moment when it could do harm."""

import numpy as np
import pytest

from p2pmatch.graph.shard import Shard
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.questions import Seeds, Share
from p2pmatch.jobs.match.algorithm.ranking import Goal
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.query.text import parse_text
from tests.match.cases import build

EDGES = [("a", "b", "50"), ("a", "b", "10"), ("b", "c", "20")]
"""One on each shard. Only the second leaves the third inside the window."""
EARLY, ONWARD = 1, 2


class Driven:
    def __init__(self):
        pattern = Pattern(parse_text('(x {id: "a"!})-[s]->(y)-[t]->(z) WHERE t.time > s.time'))
        tables = ([{"source": s, "target": t, "time": time}] for s, t, time in EDGES)
        self.holders = [Holder.of(pattern, Shard((build([], edges),))) for edges in tables]
        plan = Plan.of(pattern, [holder.survey() for holder in self.holders])
        self.search = Search(pattern, plan, Goal(None, "mappings", count=True), Share(), 1 << 30)
        self.held = {}
        self.windows = []

    def run(self, holding=()):
        """For more steps than it takes, keeping back some shards' edges."""
        for _ in range(20):
            for asked in self.search.step(self.held):
                self.held[asked.shard] = asked, self.holders[asked.shard].reply(asked.request)
                windows = (question.windows for question in asked.request.questions)
                self.windows += [each[0, 0, 0, 0] for each in windows if each is not None]
            for shard, (asked, reply) in list(self.held.items()):
                windowed = any(each.windows is not None for each in asked.request.questions)
                has_edges = any(len(answer.far) for answer in reply.answers)
                if shard not in holding or not (windowed or has_edges):
                    self.search.hear(*self.held.pop(shard))


@pytest.mark.parametrize("late", [[], [ONWARD]], ids=["answered", "still to be answered"])
def test_a_window_that_grows_is_asked_again(late):
    driven = Driven()
    driven.run([EARLY, *late])
    assert set(driven.windows) == {50}
    driven.run(late)
    driven.run()
    assert set(driven.windows) == {50, 10}
    assert driven.search.finished
    assert driven.search.collector.count == 1


def test_seeds_of_another_node_open_every_window():
    driven = Driven()
    driven.run([EARLY])
    driven.search.graph.hear_seeds(1, [(0, 0, Seeds(keys_of(["b"]), np.zeros(1), 0.0))])
    driven.run([EARLY])
    assert set(driven.windows) == {50, -np.inf}
