"""What the originator and the peers say to each other in a `match` job."""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.match.algorithm.holder import Survey
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.profile import Profile
from p2pmatch.jobs.match.algorithm.ranking import Found


class Operation(IntEnum):
    ASK = 0
    """Searcher to holder: a packed `Request`."""
    FETCH = 1
    """Searcher to holder: send a mirror if it fits this many bytes, else say how many it needs."""
    START = 2
    """Originator to searcher: take a share of the seeds, then as POLL."""
    POLL = 3
    """Originator to searcher: `Orders`; the reply waits until there is a `Report`."""
    STEER = 4
    """Originator to searcher: newer `Orders`, while a poll waits."""
    EXPLAIN = 5
    SUGGEST = 6
    UNMET = 7
    HALT = 14
    """Originator to searcher: the query is stopped, so leave the processor to EXPLAIN."""
    BORDERS = 15


@dataclass(frozen=True)
class Orders:
    """Orders may overtake each other: shards are only ever lost, and stages only ever rise."""

    lost: list[int]
    bound: float
    """Holds only together with exactly this `lost`."""
    stage: int

    def pack(self) -> Any:
        return [self.lost, None if self.bound == math.inf else self.bound, self.stage]

    @classmethod
    def unpack(cls, packed: Any) -> "Orders":
        lost, bound, stage = packed
        return cls([int(n) for n in lost], math.inf if bound is None else float(bound), int(stage))


@dataclass(frozen=True)
class Standing:
    """Where a searcher is."""

    lost: int = 0
    """How many lost shards it has taken out. A report from before the latest loss is void."""
    floor: float = 0.0
    rested: int = 0
    """The last stage that it has completed."""
    finished: bool = False
    count: int = 0
    empty_link: int | None = None
    unreachable: list[int] = field(default_factory=list)
    """Shards that it has given up on, and waits for orders about."""
    silent: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Report:
    standing: Standing
    found: Found | None
    bytes: int
    messages: int
    """What the searcher's own requests cost since its last report."""
    number: int = 0
    """A gap shows that a report was lost with its session, in a very long outage."""

    def pack(self) -> Any:
        found = self.found and [
            pack_array(self.found.keys, "u8"),
            pack_array(self.found.costs, "f8"),
        ]
        # Counts of symmetric mappings outgrow msgpack's 64 bits.
        standing = vars(self.standing) | {"count": str(self.standing.count)}
        return [list(standing.values()), found, self.bytes, self.messages, self.number]

    @classmethod
    def unpack(cls, packed: Any, pattern: Pattern) -> "Report":
        standing, found, *counts = packed
        if found:
            costs = unpack_array(found[1], np.float64)
            found = Found(
                unpack_array(found[0], np.uint64).reshape(len(costs), pattern.width), costs
            )
        standing = Standing(*standing)
        return cls(replace(standing, count=int(standing.count)), found, *counts)


def pack_survey(survey: Survey) -> Any:
    return [
        survey.nodes,
        [list(map(_pack_profile, each)) for each in survey.profiles],
        survey.barren,
    ]


def unpack_survey(packed: Any) -> Survey:
    nodes, profiles, barren = packed
    return Survey(nodes, [list(map(_unpack_profile, each)) for each in profiles], barren)


def pack_plan(plan: Plan) -> Any:
    return list({**vars(plan), "profiles": list(map(_pack_profile, plan.profiles))}.values())


def unpack_plan(packed: Any) -> Plan:
    return Plan(list(map(_unpack_profile, packed[0])), *packed[1:])


def _pack_profile(profile: Profile) -> Any:
    return [profile.least, profile.coarse] if profile.least else profile.coarse


def _unpack_profile(packed: Any) -> Profile:
    return Profile(0.0, packed) if isinstance(packed, bytes) else Profile(*packed)
