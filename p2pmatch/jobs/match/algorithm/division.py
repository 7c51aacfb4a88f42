"""Divides a query's nodes among peers that hold the same data (D-SPACE 3.2.3).

A node's task is its costs, its seeds, and the messages along each of its links.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.questions import Reply, Request


def assign(pattern: Pattern, capacities: Mapping[str, float]) -> list[str]:
    """A peer for each query node: the heaviest task first, to whoever would finish it soonest."""
    tasks = [1 + sum(end.near == node for end in pattern.ends) for node in range(pattern.size)]
    loads = dict.fromkeys(sorted(capacities), 0)
    owners = [""] * pattern.size
    for node in sorted(range(pattern.size), key=lambda node: -tasks[node]):
        owners[node] = min(loads, key=lambda peer: (loads[peer] + tasks[node]) / capacities[peer])
        loads[owners[node]] += tasks[node]
    return owners


def divide(pattern: Pattern, request: Request, owners: Sequence[str]) -> dict[str, Request]:
    """Each peer's piece of a request."""
    pieces: dict[str, Request] = defaultdict(lambda: replace(request, questions=[], seeds=[]))
    for question in request.questions:
        pieces[owners[pattern.near(question.topic)]].questions.append(question)
    for page in request.seeds:
        pieces[owners[pattern.seeded_node(page.part)]].seeds.append(page)
    return dict(pieces)


def reunite(
    pattern: Pattern, request: Request, owners: Sequence[str], replies: Mapping[str, Reply]
) -> Reply:
    """The reply that one peer would have given to the whole request."""
    answers = {peer: iter(reply.answers) for peer, reply in replies.items()}
    seeds = {peer: iter(reply.seeds) for peer, reply in replies.items()}
    return Reply(
        [next(answers[owners[pattern.near(each.topic)]]) for each in request.questions],
        [next(seeds[owners[pattern.seeded_node(page.part)]]) for page in request.seeds],
    )
