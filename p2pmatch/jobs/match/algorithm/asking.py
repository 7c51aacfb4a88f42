"""Chooses which open questions to ask now, and of whom.

Nothing records what is in flight. A shard is asked only while it has no request outstanding, and is
then asked whatever its own floors leave open, so no answer is waited for twice or forgotten.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from p2pmatch.arrays import Bools, Bytes, Floats, Ints, Keys
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.dive import Dive
from p2pmatch.jobs.match.algorithm.floors import Tree
from p2pmatch.jobs.match.algorithm.questions import (
    FOLLOW,
    LIST,
    SKIP,
    Lookahead,
    Question,
    Request,
    SeedQuestion,
)

_SMALLEST_PAGE = 8


@dataclass
class Asked:
    """A request, with what the searcher needs to take in its reply."""

    shard: int
    request: Request
    step: int
    numbers: list[Ints] = field(default_factory=list)
    """For each question, the searcher's numbers for its keys."""


@dataclass(frozen=True)
class Want:
    topic: int
    numbers: Ints
    levels: Bytes

    def where(self, chosen: Bools) -> "Want":
        return Want(self.topic, self.numbers[chosen], self.levels[chosen])


def wants_of(
    heard: CandidateGraph, proof: Mapping[int, Floats], dive: Mapping[int, Floats]
) -> list[Want]:
    """The candidates with a budget above what has been heard, nodes before links."""
    wants = []
    for topic in dict.fromkeys([*proof, *dive]):
        both = [budgets[topic] for budgets in (proof, dive) if topic in budgets]
        budgets = np.maximum(*both) if len(both) > 1 else both[0]
        if topic < heard.pattern.size:
            budgets = np.minimum(budgets, heard.node_costs(topic).known)
        unlisted = heard.unlisted_floors(topic)
        numbers = np.flatnonzero(budgets > unlisted)
        if len(numbers):
            levels = heard.pattern.scale(topic).budget_level(budgets[numbers])
            wants.append(Want(topic, numbers, levels))
    return sorted(wants, key=lambda want: want.topic >= heard.pattern.size)


def total(wants: Sequence[Want]) -> int:
    return sum(len(want.numbers) for want in wants)


def open_at(heard: CandidateGraph, wants: Sequence[Want], shard: int) -> list[Want]:
    """The wants that one shard has yet to answer. A path may leave it, so none is among them."""
    pattern = heard.pattern
    direct = (
        w for w in wants if w.topic < pattern.size or not heard.is_path(pattern.end(w.topic).link)
    )
    wanted = (
        want.where(heard.unlisted[want.topic][shard, want.numbers] < want.levels) for want in direct
    )
    return [want for want in wanted if len(want.numbers)]


def lookahead(
    heard: CandidateGraph, tree: Tree, allowed: Floats, windowed: Collection[int]
) -> Lookahead:
    """Follow a tree's links, list the others, and let each part cost as much as is `allowed`.

    A holder knows no windows, so it leaves those topics to be asked.
    """
    pattern = heard.pattern
    scales = (*pattern.node_scales, *pattern.edge_scales)
    levels = [scale.budget_level(allowed[part : part + 1]) for part, scale in enumerate(scales)]
    ends = np.full(len(pattern.ends), SKIP, np.uint8)
    for wanted, each in ((LIST, tree.checks), *((FOLLOW, own) for own in tree.branches.values())):
        ends[[end.topic - pattern.size for end in each if not heard.is_path(end.link)]] = wanted
    ends[[topic - pattern.size for topic in windowed]] = SKIP
    return Lookahead(
        np.concatenate(levels), ends, np.isin(np.arange(pattern.size), heard.plan.ragged)
    )


def one_at_a_time(
    heard: CandidateGraph, wants: list[Want], dive: Dive | None, *, few: int, sparingly: bool
) -> list[Want]:
    """Hold back the questions that the answer to another may make unnecessary.

    A candidate asks its own cost, then each link once, then any link again. `sparingly`, it first
    asks only for a link's best edges: the floors of all its links together rule most candidates
    out, and their many middling edges are never listed. A promising candidate asks everything at
    once, since each step is a round trip before a match.
    """
    size = heard.pattern.size
    kept = [want for want in wants if want.topic < size]
    pricing = total(kept) > few
    links = [
        (want, heard.unlisted_floors(want.topic)[want.numbers] == 0) for want in wants[len(kept) :]
    ]
    occupied = [np.zeros(len(candidates), np.bool_) for candidates in heard.candidates]
    unasked = [np.zeros(len(candidates), np.int16) for candidates in heard.candidates]
    for want in kept:
        occupied[want.topic][want.numbers] = True
    for want, fresh in links:
        unasked[heard.pattern.near(want.topic)][want.numbers] += fresh
    for want, fresh in links:
        node = heard.pattern.near(want.topic)
        others_unasked = unasked[node][want.numbers] > fresh
        due = ~occupied[node][want.numbers] & (fresh | ~others_unasked)
        if pricing:
            # The far ends being priced may rule out whoever has already asked a link.
            due &= ~_has_asked(heard, node, want.numbers)
        occupied[node][want.numbers[fresh | ~others_unasked]] = True
        if sparingly:
            capped = np.minimum(want.levels, _sparing_level(heard, want.topic))
            want = Want(
                want.topic, want.numbers, np.where(fresh & others_unasked, capped, want.levels)
            )
        kept.append(want.where(due | dive.promising(node, want.numbers) if dive else due))
    return [want for want in kept if len(want.numbers)]


def _has_asked(heard: CandidateGraph, node: int, numbers: Ints) -> Bools:
    asked: Bools = np.logical_or.reduce(
        [heard.unlisted_floors(t)[numbers] > 0 for t in heard.topics[node][1:]]
    )
    return asked


def _sparing_level(heard: CandidateGraph, topic: int) -> int:
    """The budget within which a link has about one edge for every three nodes."""
    profile = heard.plan.profiles[heard.pattern.size + heard.pattern.end(topic).link]
    rank = max(max(heard.plan.sizes).bit_length() - 2, 0)
    return max(int(heard.pattern.scale(topic).budget_level(profile.costs()[rank : rank + 1])[0]), 1)


def best_believed(
    heard: CandidateGraph, wants: list[Want], beliefs: list[Floats] | None, quota: int
) -> list[Want]:
    chosen = np.zeros(total(wants), np.bool_)
    if beliefs is None:
        chosen[:quota] = True
    else:
        believed = [beliefs[heard.pattern.near(want.topic)][want.numbers] for want in wants]
        chosen[np.concatenate(believed).argpartition(quota)[:quota]] = True
    pieces = np.split(chosen, np.cumsum([len(want.numbers) for want in wants])[:-1])
    return [want.where(piece) for want, piece in zip(wants, pieces, strict=True) if piece.any()]


def add_questions(
    asked: Mapping[int, Asked],
    want: Want,
    keys: Keys,
    unlisted: Bytes,
    windows: Floats | None,
    *,
    by_term: bool,
) -> None:
    """Put a want to each shard whose floor is still under the budget."""
    order = keys[want.numbers].argsort()
    numbers, levels = want.numbers[order], want.levels[order]
    unsure = unlisted[:, numbers] < levels
    for shard in np.flatnonzero(unsure.any(axis=1)).tolist():
        if shard in asked:
            mine = numbers[unsure[shard]]
            within = None if windows is None else windows[mine]
            question = Question(want.topic, keys[mine], levels[unsure[shard]], by_term, within)
            asked[shard].request.questions.append(question)
            asked[shard].numbers.append(mine)


def add_seed_questions(
    asked: Mapping[int, Asked], heard: CandidateGraph, cutoffs: Mapping[int, float], room: int
) -> None:
    pages = [
        (part, shard)
        for part, cutoff in sorted(cutoffs.items())
        for shard in np.flatnonzero(heard.next_seed[part] < cutoff).tolist()
        if shard in asked
    ]
    # Pages are uneven, so a generous limit saves a round trip for the longer ones.
    limit = max(2 * room // max(len(pages), 2), _SMALLEST_PAGE)
    for part, shard in pages:
        lead = heard.plan.leads[part] if part < heard.pattern.size else 0
        start = int(heard.seeds_taken[part, shard])
        asked[shard].request.seeds.append(SeedQuestion(part, lead, start, cutoffs[part], limit))
