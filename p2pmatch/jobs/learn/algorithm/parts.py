"""What a pattern expects of one node or link, and how that is fitted (D-SPACE Eq. 28 and 29).

A trait says that a `share` of the instances have some word, or a number from a Gaussian; the rest
are like the graph at large. *Evidence* is the log of how much likelier a summary is under a part
than under the background, in nats.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from p2pmatch.arrays import Bools, Floats
from p2pmatch.jobs.learn.algorithm.fields import CodedField, Codes

SUREST = 0.99
"""No trait is surer than this, so that one wrong value does not rule an instance out."""
OUTLIER = 3.5
"""Standard deviations beyond which a number takes no part in its trait's mean and spread."""
NARROW, WIDE = 5.0, 9.5
"""Misfit allowed in a candidate. `WIDE` leaves room for one value that is wholly wrong."""
_LEAST_EVIDENCE, _LEAST_TOTAL = 0.2, 3.5
"""What a trait must earn for each instance, and over all of them but one, to be kept."""
_MAD_TO_SPREAD = 1.4826


class Trait(NamedTuple):
    field: int
    value: int | float
    """A word's code, or the mean of a number. A code stays whole, and so short on the wire."""
    spread: float
    """The standard deviation of a number; 0 for a word."""
    share: float


Part: TypeAlias = tuple[Trait, ...]


def deviations(trait: Trait, attribute: CodedField) -> Floats:
    """For each code, its squared distance from the trait in standard deviations."""
    table = np.zeros(attribute.size + 1)
    if attribute.kind == "word":
        table[1:] = 2 * worst_misfit(trait)
        table[int(trait.value)] = 0
    else:
        gaps = np.abs(attribute.centres - trait.value)
        table[1:] = np.minimum(gaps / trait.spread, 1e6) ** 2
        table[1 + gaps.argmin()] = 0
    return table


def misfit(part: Part, fields: Sequence[CodedField], codes: Codes) -> Floats:
    """How far summaries are from a part, in nats. Values held elsewhere can only add to it."""
    total = np.zeros(len(codes))
    for trait in part:
        table = np.minimum(deviations(trait, fields[trait.field]) / 2, worst_misfit(trait))
        total += table[codes[:, trait.field]]
    return total


def fits(part: Part, fields: Sequence[CodedField], codes: Codes, slack: float) -> Bools:
    return misfit(part, fields, codes) <= slack + len(part) / 2


def agrees(part: Part, fields: Sequence[CodedField], codes: Codes) -> Bools:
    """Whether summaries have no other word than the part's, and no number that is an outlier."""
    agreeing = np.ones(len(codes), np.bool_)
    for trait in part:
        table = deviations(trait, fields[trait.field])
        agreeing &= (table <= OUTLIER**2 * (trait.spread > 0))[codes[:, trait.field]]
    return agreeing


def worst_misfit(trait: Trait) -> float:
    return math.log(trait.share / (1 - trait.share)) + 2


class Totals(NamedTuple):
    """How many nodes or edges there are and, for each field, how many have each code from 1 up."""

    size: int | float
    tallies: list[list[int]]

    @classmethod
    def of(cls, fields: Sequence[CodedField], codes: Codes) -> "Totals":
        pairs = zip(codes.T, fields, strict=True)
        return cls(
            len(codes), [np.bincount(c, minlength=f.size + 1)[1:].tolist() for c, f in pairs]
        )


class Population:
    """The nodes, or the edges, of the graph at large.

    If `partial`, this is one shard of several, so a value that is absent may be held elsewhere.
    """

    def __init__(
        self, fields: Sequence[CodedField], totals: Totals, sample: Codes, partial: bool = False
    ) -> None:
        self.fields, self.sample, self.partial = fields, sample, partial
        self.count = max(totals.size, 1.0)
        padded = (np.add(tally, 0.1) for tally in totals.tallies)
        self.masses: list[Floats] = [tally / tally.sum() for tally in padded]
        """For each field, the share of its values that have each code from 1 up."""
        self.varied = [at for at, tally in enumerate(totals.tallies) if np.count_nonzero(tally) > 1]
        """The fields that have more than one value."""
        self._tables: dict[Trait, Floats] = {}

    def evidence(self, part: Part, codes: Codes) -> Floats:
        total = np.zeros(len(codes))
        for trait in part:
            total += self._table(trait).take(codes[:, trait.field])
        return total

    def overstatement(self, part: Part, evidence: Floats, weights: Floats) -> float:
        """What to take off a part's evidence because its traits go together in this graph anyway.

        A likelihood ratio averages 1 over the background. If it averages more, as when a country
        implies a time zone, the excess is no news. Known members bound the mean where they are
        too rare for the sample.
        """
        sampled = np.exp(self.evidence(part, self.sample)).sum() / max(len(self.sample), 1)
        return math.log(max(1.0, sampled, weights @ np.exp(evidence) / self.count))

    def fit(self, codes: Codes, weights: Floats) -> Part:
        """The M-step for one part: the traits that these weighted summaries bear out."""
        traits = []
        least = 2.0 if self.partial else max(2.0, weights.sum() / 2)
        for position, attribute in enumerate(self.fields):
            tally = np.bincount(codes[:, position], weights, attribute.size + 1)[1:]
            held = float(tally.sum())
            if held < least:
                continue
            estimate = _word if attribute.kind == "word" else _number
            trait = estimate(position, attribute, tally / held, held)
            if trait.share < 0.5:
                continue
            each = tally @ self._table(trait)[1:] / held
            earned = each > _LEAST_EVIDENCE and each * (held - 1) > _LEAST_TOTAL
            # A label that every node has is no evidence, but a reader expects it.
            if earned or (attribute.name == "label" and trait.share > 0.95):
                traits.append(trait)
        return tuple(traits)

    def _table(self, trait: Trait) -> Floats:
        if (table := self._tables.get(trait)) is not None:
            return table
        attribute, mass = self.fields[trait.field], self.masses[trait.field]
        if attribute.kind == "word":
            own = np.arange(1, attribute.size + 1) == trait.value
        else:
            squares = np.minimum(np.abs(attribute.centres - trait.value) / trait.spread, 1e6) ** 2
            own = np.exp((squares.min() - squares) / 2) * attribute.widths
        table = np.zeros(attribute.size + 1)
        table[1:] = np.log(trait.share / own.sum() * own / mass + (1 - trait.share))
        if len(self._tables) > 512:
            self._tables.clear()
        self._tables[trait] = table
        return table


@dataclass(frozen=True)
class GraphStatistics:
    nodes: Population
    edges: Population
    symmetric: bool
    """Edges nearly always come with their reverse, which is then no news."""

    @property
    def degree(self) -> float:
        return self.edges.count / self.nodes.count


def _word(position: int, attribute: CodedField, shares: Floats, held: float) -> Trait:
    best = 1 + int(shares[1:].argmax())
    return Trait(position, best + 1, 0.0, min(float(shares[best]), SUREST))


def _number(position: int, attribute: CodedField, shares: Floats, held: float) -> Trait:
    """A weighted mean and spread, without the outliers that the median and its deviation show."""
    middle = int(shares.cumsum().searchsorted(0.5))
    offsets = attribute.centres - attribute.centres[middle]
    gaps, width = np.abs(offsets), float(attribute.widths[middle])
    order = gaps.argsort()
    # The outermost quantiles collect whole tails, which must not pass for one exact value.
    tail = attribute.is_coarse and middle in (0, attribute.size - 1) and shares[middle] < 0.9
    half = 0.5 + shares[middle] / 2 * tail
    usual = gaps[order[shares[order].cumsum().searchsorted(half)]]
    reach = OUTLIER * _MAD_TO_SPREAD * (usual + width / 2 * (usual > 0 or shares[middle] < 0.75))
    inside = shares * (gaps <= reach)
    share = float(inside.sum())
    mean = float(inside @ offsets) / share
    # A few instances understate their spread, and EM would then lose the rest.
    spread = math.sqrt(inside @ (offsets - mean) ** 2 / share) * (1 + 2 / held)
    value = attribute.points[middle] + mean
    return Trait(position, value, max(spread, width / 4), min(share, SUREST))
