"""What the originator concludes from the shards' surveys, and tells every searcher."""

import math
from collections.abc import Sequence

from msgspec import Struct

from p2pmatch.jobs.match.algorithm.borders import BorderPlan
from p2pmatch.jobs.match.algorithm.holder import Survey
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.profile import Profile

_MANY, _SAMPLE_RANKS = 6, 8
"""Positions in `RANKS`."""


class Plan(Struct, array_like=True, frozen=True):
    profiles: list[Profile]
    """For each part, over all shards."""
    ragged: list[int]
    """The query nodes for which rows somewhere have gaps."""
    leads: list[int]
    """For each query node, the `SeedQuestion.lead` that all shards use."""
    sizes: list[int]
    """For each shard, how many nodes it mentions."""
    barren: list[list[int]]
    borders: BorderPlan | None = None
    at_home: bool = False
    """Every shard has a searcher, whose seeds are those of that shard alone."""
    anchor: int | None = None
    """For a count at home: a match belongs to the first shard with this link's cheapest edge."""

    @classmethod
    def of(cls, pattern: Pattern, surveys: Sequence[Survey]) -> "Plan":
        profiles, leads = [], []
        for part in range(pattern.parts):
            lead = _best_lead(pattern, surveys, part) if part < pattern.size else 0
            offered = [survey.profiles[part] for survey in surveys]
            profiles.append(Profile.union([each[min(lead, len(each) - 1)] for each in offered]))
            leads.append(lead)
        nodes = range(pattern.size)
        ragged = [node for node in nodes if any(len(s.profiles[node]) > 1 for s in surveys)]
        sizes, barren = [s.nodes for s in surveys], [s.barren for s in surveys]
        return cls(profiles, ragged, leads[: pattern.size], sizes, barren)

    def is_tied(self, pattern: Pattern) -> bool:
        """Whether every part has many candidates at its least cost."""
        for part, profile in enumerate(self.profiles):
            costs, rank = profile.costs(), _MANY
            if part >= pattern.size:
                # A link's profile comes from a sample, which repeats its least cost this far.
                rank = max(rank, int((costs < math.inf).sum()) - _SAMPLE_RANKS)
            if costs[rank] > profile.least:
                return False
        return True

    def is_selective(self, pattern: Pattern) -> bool:
        """Whether the terms of any node tell an eighth of the nodes from the rest."""
        rank = max(sum(self.sizes) // 16, 1).bit_length()
        return any(
            profile.costs()[rank] > profile.least for profile in self.profiles[: pattern.size]
        )


def _best_lead(pattern: Pattern, surveys: Sequence[Survey], node: int) -> int:
    """Where attributes are split over rows, ranking by one rare term takes the fewest seeds."""
    offered = [survey.profiles[node] for survey in surveys if node not in survey.barren]
    if pattern.pins[node] or not offered or any(len(profiles) == 1 for profiles in offered):
        return 0
    typical = min(float(pattern.blanks[node].min()), 1.0) / 2

    def seeds_taken(lead: int) -> int:
        return sum(2 ** int((profiles[lead].costs() <= typical).sum()) for profiles in offered)

    return min(range(len(offered[0])), key=seeds_taken)
