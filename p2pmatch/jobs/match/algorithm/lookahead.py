"""Carrying a question on through one's own shard.

An asker that hears of a node will next ask what it costs, and then for its other links. Where most
of a shard's nodes are its own, the same shard would get those questions too. So it puts them to
itself, spending what is left of the budget as the asker's floors would, and stops where the budget
or its own data does. Round trips then follow the borders that a match crosses, not its depth.

Whatever it asks, it answers by the usual rule, so guessing the questions wrongly costs only bytes.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, distinct, locate, run_heads
from p2pmatch.jobs.borders.algorithm.index import BorderIndex
from p2pmatch.jobs.borders.algorithm.mentions import ROW
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.questions import (
    FOLLOW,
    Answer,
    Lookahead,
    Question,
    Reply,
    Request,
)

_MOST_ITEMS = 100_000
"""Edges and rows that a reply may gain. The asker can always come back for more."""
_RANKED_ITEMS, _RANKED_ITEMS_A_KEY = 96, 4
"""The same for a ranked search, whose beliefs would follow only the best of a wide front."""


def reply_across(holder: Holder, index: BorderIndex | None, request: Request) -> Reply:
    """A reply to another shard. With an `index`, it says who shares each node that it names."""
    reply = holder.reply(request)
    if request.lookahead:
        reply = replace(reply, further=_Walk(holder, index, request, request.lookahead).run(reply))
    return replace(reply, sharers=index.sharers_of(reply.named())) if index else reply


class _Walk:
    def __init__(
        self, holder: Holder, index: BorderIndex | None, request: Request, plan: Lookahead
    ) -> None:
        self._holder, self._pattern, self._index, self._plan = holder, holder.pattern, index, plan
        self._request = Request(request.share, request.fan_out)
        self._first = request.questions
        self._further: list[tuple[Question, Answer]] = []
        asked = sum(len(question.keys) for question in request.questions)
        self._room = _RANKED_ITEMS + _RANKED_ITEMS_A_KEY * asked if request.fan_out else _MOST_ITEMS

    def run(self, reply: Reply) -> list[tuple[Question, Answer]]:
        pattern = self._pattern
        heard = deque(zip(self._first, reply.answers, strict=True))
        # The links that are followed make a tree, and none is walked back, so this ends.
        while heard and self._room > 0:
            question, answer = heard.popleft()
            topic = question.topic
            if topic < pattern.size or self._plan.ends[topic - pattern.size] != FOLLOW:
                continue
            came_by = pattern.end(topic)
            keys, slack = self._priced(came_by.far, *self._reached(question, answer))
            for end in pattern.ends if len(keys) else ():
                wanted = self._plan.ends[end.topic - pattern.size]
                if end.near == came_by.far and end.link != came_by.link and wanted:
                    heard.append(self._ask(end.topic, pattern.size + end.link, keys, slack))
        return self._further

    def _reached(self, question: Question, answer: Answer) -> tuple[Keys, Floats]:
        """Each far end, with the most that is left to spend above the allowances."""
        scale = self._pattern.scale(question.topic)
        part = self._pattern.size + self._pattern.end(question.topic).link
        allowed = min(self._allowance(question.topic, part), scale.dearest)
        slack = scale.value(question.budgets)[answer.asked] - np.maximum(answer.costs, allowed)
        order = np.lexsort((-slack, answer.far))
        best = order[run_heads(answer.far[order])]
        return answer.far[best], np.maximum(slack[best], 0)

    def _priced(self, node: int, keys: Keys, slack: Floats) -> tuple[Keys, Floats]:
        """Those that their own cost leaves some slack, unless another shard may lower it."""
        if not (len(keys) and self._pattern.node_terms[node]):
            return keys, slack
        question, answer = self._ask(node, node, keys, slack)
        costs = np.full(len(keys), self._pattern.blanks[node].sum())
        rows = np.nansum(answer.costs, axis=1) if question.by_term else answer.costs
        np.minimum.at(costs, answer.asked, rows)
        costs[self._with_rows_elsewhere(keys)] = 0
        allowed = min(self._allowance(node, node), self._pattern.node_scales[node].dearest)
        alive = np.flatnonzero(costs < allowed + slack)
        return keys[alive], slack[alive] - np.maximum(costs[alive] - allowed, 0)

    def _with_rows_elsewhere(self, keys: Keys) -> Ints:
        if self._index is None:
            return np.empty(0, np.intp)
        sharers = self._index.sharers.about(keys)
        return locate(keys, distinct(sharers.keys[sharers.roles & ROW != 0]))

    def _allowance(self, topic: int, part: int) -> float:
        return float(self._pattern.scale(topic).value(self._plan.allowances[part]))

    def _ask(self, topic: int, part: int, keys: Keys, slack: Floats) -> tuple[Question, Answer]:
        budgets = self._pattern.scale(topic).budget_level(self._allowance(topic, part) + slack)
        question = Question(
            topic, keys, budgets, topic < self._pattern.size and bool(self._plan.ragged[topic])
        )
        (answer,) = self._holder.reply(replace(self._request, questions=[question])).answers
        self._room -= len(keys) + len(answer.asked)
        if self._room >= 0:
            self._further.append((question, answer))
        return question, answer
