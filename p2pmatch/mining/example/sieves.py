"""The searches that may make up a shortlist, from the strictest to the loosest."""

import math
from dataclasses import dataclass, replace

from p2pmatch.match.ranking import Distinct
from p2pmatch.mining.example.shape import Shape
from p2pmatch.mining.example.tallies import Clock
from p2pmatch.mining.example.windows import ALL_TIME, level_for

_ROOM = 1.25
"""A group that takes up to this many times as long as the example is sure to fit a window."""
_WIDER = 3
"""Levels from the first windows to the wider ones."""
_MOST_SHAPES = 200
"""Ways to leave links out. The matcher searches for each."""


@dataclass(frozen=True)
class Sieve:
    level: int
    vacancies: int = 0
    """How many members the example's crowd may be short of."""
    max_missing: int = 0
    distinct: Distinct = "disjoint"
    """Otherwise the variations on one busy account can fill a whole list."""


def sieves(shape: Shape, duration: float, span: float, clock: Clock) -> list[Sieve]:
    """For an example of this duration, in data that covers this span of time."""
    first, whole = level_for(_ROOM * duration, clock), level_for(span / 2, clock)
    levels = [level if level < whole else ALL_TIME for level in (first, first + _WIDER)]
    strict = Sieve(levels[0])
    crowd, links = len(shape.crowd), len(shape.links)
    vacancies = sorted({1, 2, crowd // 3, crowd // 2})
    # Losing a link that closes no cycle parts the group, which is what vacancies are for.
    spare = min(links - shape.size + 1, 2)
    found = [
        strict,
        replace(strict, level=levels[1]),
        *(
            replace(strict, max_missing=count)
            for count in range(1, spare + 1)
            if math.comb(links, count) <= _MOST_SHAPES
        ),
        *(replace(strict, vacancies=count) for count in vacancies if 0 < count <= crowd - 2),
        replace(strict, level=ALL_TIME),
        replace(strict, distinct="sets"),
    ]
    return list(dict.fromkeys(found))
