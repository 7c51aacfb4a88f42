"""A learned pattern with its instances, and the instances that deviate most from it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Floats, Ints
from p2pmatch.jobs.learn.algorithm.coded_graph import edge_hashes
from p2pmatch.jobs.learn.algorithm.em import Fit, backgrounds
from p2pmatch.jobs.learn.algorithm.fields import CodedField, Codes
from p2pmatch.jobs.learn.algorithm.parts import GraphStatistics, Trait, deviations, worst_misfit
from p2pmatch.jobs.learn.algorithm.template import Template

TAG_BITS = 24
"""With its source, this much of an edge's hash names it."""


class TraitValues(NamedTuple):
    """One trait in every instance."""

    part: int
    trait: Trait
    field: CodedField
    codes: Codes
    keys: Ints
    """Of the node, or of the edge's source."""
    tags: Ints | None
    """Of the edge."""
    origins: Ints

    def squares(self) -> Floats:
        """Squared deviations. A wrong word or no value counts as a number far out would."""
        table = deviations(self.trait, self.field)
        table[0] = far_out = 4 * worst_misfit(self.trait)
        return (np.where(table, far_out, 0) if self.field.kind == "word" else table)[self.codes]


@dataclass(frozen=True, eq=False)
class FittedPattern:
    template: Template
    keys: Ints
    """For each instance and role, the node's key."""
    odds: Floats
    weights: Floats
    observed: tuple[TraitValues, ...]
    share: float
    gain: float
    missing_share: float = 0.0
    """Of the links of its copies. Its instances are the copies that lack none."""

    @classmethod
    def of(cls, fit: Fit, overall: GraphStatistics) -> "FittedPattern":
        """All that is needed of a fit once its pool is gone."""
        pool, template, observed = fit.pool, fit.template, []
        columns = zip(template.parts, backgrounds(template, overall), fit.summaries(), strict=True)
        for number, (part, background, codes) in enumerate(columns):
            if number < len(template.roles):
                nodes = fit.nodes[:, number]
                keys, tags, origins = pool.keys[nodes], None, pool.node_origins[nodes]
            else:
                edges = fit.edges[:, number - len(template.roles)]
                keys = pool.keys[pool.source[edges]]
                tags = edge_tags(keys, pool.keys[pool.target[edges]], codes)
                origins = np.broadcast_to(pool.edge_origins[edges, None], codes.shape)
            for trait in part:
                at = trait.field
                seen = background.fields[at], codes[:, at], keys, tags, origins[:, at]
                observed.append(TraitValues(number, trait, *seen))
        return cls(template, fit.keys, fit.odds, fit.weights, tuple(observed), fit.share, fit.gain)

    @property
    def instances(self) -> int:
        return round(len(self.keys) / self.share)

    def deviations(self) -> tuple[Floats, Floats]:
        """In standard deviations: each instance's, and that of each of its traits.

        An instance deviates as much as its oddest trait or, if more, as all its traits do together
        by Fisher's approximation to chi-squared.
        """
        squares = np.reshape([each.squares() for each in self.observed], (-1, len(self.keys))).T
        together = np.sqrt(2 * squares.sum(axis=1)) - math.sqrt(max(2 * squares.shape[1] - 1, 0))
        return np.maximum(np.sqrt(squares.max(axis=1, initial=0)), together), np.sqrt(squares)


def edge_tags(sources: Ints, targets: Ints, codes: Codes) -> Ints:
    return (edge_hashes(sources, targets, codes) >> np.uint64(64 - TAG_BITS)).astype(np.int64)
