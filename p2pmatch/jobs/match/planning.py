"""Who searches, decided for each query from what the shards say when it opens."""

from collections.abc import Sequence

from msgspec.structs import replace

from p2pmatch.jobs.borders.originator import common_index
from p2pmatch.jobs.match.algorithm.borders import BorderPlan
from p2pmatch.jobs.match.algorithm.groups import returned_columns
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.profile import RANKS
from p2pmatch.jobs.match.messages import MatchOpening
from p2pmatch.jobs.match.model import MatchOptions

_MOST_SHARED = 0.3
"""With more of the nodes shared, every searcher would ask every shard at every step."""
_MOST_UNKNOWN = 0.25
"""The share of shards whose borders may be unknown. Every searcher asks those about everything."""
_FEW_SEEDS = 256
"""A count that starts from fewer nodes is cheaper on one searcher."""


def plan_search(pattern: Pattern, options: MatchOptions, openings: Sequence[MatchOpening]) -> Plan:
    """Where shards are mostly apart, each searches its own. Otherwise a few search for all."""
    plan = Plan.of(pattern, [opening.survey for opening in openings])
    borders = _border_plan(openings) if options.proves and not options.divide else None
    if borders is None:
        return plan
    plan, goal = replace(plan, borders=borders), options.goal
    shared = sum(opening.border.shared for opening in openings if opening.border)
    unknown = sum(None in pair for pair in zip(borders.shifts, borders.uncovered, strict=True))
    apart = shared <= _MOST_SHARED * sum(plan.sizes) and unknown <= _MOST_UNKNOWN * len(openings)
    anchor = _anchor(pattern, plan, options) if goal.count else None
    if options.searchers or not apart or not (goal.divisible(pattern) or anchor is not None):
        return plan
    # Lists that are the same for every shard deflate to nothing, however many peers there are.
    sizes = [max(plan.sizes)] * len(openings)
    return replace(plan, at_home=True, anchor=anchor, sizes=sizes, barren=[[]] * len(openings))


def _border_plan(openings: Sequence[MatchOpening]) -> BorderPlan | None:
    states = [opening.border for opening in openings]
    index, slots = common_index([(s.index, s.slot) if s else (0, 0) for s in states])
    if sum(slot >= 0 for slot in slots) < 2:
        return None
    shifts = [slot - shard if slot >= 0 else None for shard, slot in enumerate(slots)]
    # What an index of another id or slot leaves out says nothing about this one.
    uncovered = [
        state.uncovered if state and (slot >= 0 or not state.index) else None
        for state, slot in zip(states, slots, strict=True)
    ]
    return BorderPlan(index, shifts, uncovered)


def _anchor(pattern: Pattern, plan: Plan, options: MatchOptions) -> int | None:
    """The link by whose edge a counted match belongs to one shard, if counting at home pays."""
    direct = [n for n, link in enumerate(pattern.links) if link.max_hops == 1 and not link.absent]
    if not direct or pattern.query.max_missing or options.distinct == "disjoint":
        return None
    is_tree = len(pattern.query.links) < pattern.size and not pattern.joined
    if is_tree and len(returned_columns(pattern)) > 1 and not plan.is_selective(pattern):
        return None  # The originator would get a line for nearly every edge.
    limit = options.goal.limit(pattern)
    seeds = [int(RANKS[profile.costs() < limit].max(initial=0)) for profile in plan.profiles]
    if min(seeds[: pattern.size]) < _FEW_SEEDS:
        return None
    return min(direct, key=lambda n: min(seeds[pattern.links[n].source], seeds[pattern.size + n]))
