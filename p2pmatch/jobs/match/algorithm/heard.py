"""Answers as a searcher takes them in: about its own numbers for the nodes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Bools, Bytes, Floats, Ints, Keys
from p2pmatch.jobs.match.algorithm.details import Details
from p2pmatch.jobs.match.algorithm.questions import Answer
from p2pmatch.query.values import Values

_NO_KEYS: Keys = np.empty(0, np.uint64)


@dataclass(frozen=True)
class Heard:
    """One shard's answer about some numbered nodes."""

    shard: int
    numbers: Ints
    answer: Answer


@dataclass(frozen=True)
class Listed:
    """The items of some answers, without those that only shared a short key."""

    shards: Ints
    numbers: Ints
    far: Keys
    costs: Floats
    details: Details | None = None

    @classmethod
    def nothing(cls, attributes: int) -> "Listed":
        details = Details.of_values(0, *[Values.missing(0)] * attributes)
        return cls(np.empty(0, np.int16), np.empty(0, np.intp), _NO_KEYS, np.empty(0), details)

    @classmethod
    def concatenate(cls, parts: Sequence["Listed"]) -> "Listed":
        *arrays, details = zip(*(vars(part).values() for part in parts), strict=True)
        shards, numbers, far, costs = map(np.concatenate, arrays)
        return cls(shards, numbers, far, costs, details[0] and Details.concatenate(details))

    def where(self, chosen: Bools) -> "Listed":
        far = self.far[chosen] if len(self.far) else self.far
        details = self.details and self.details[chosen]
        return Listed(self.shards[chosen], self.numbers[chosen], far, self.costs[chosen], details)


def take_in(heard: Sequence[Heard], keys: Keys, unlisted: Bytes) -> Listed:
    """Raise `unlisted` by the answers, and return what they list."""
    for each in heard:
        row = unlisted[each.shard]
        row[each.numbers] = np.maximum(row[each.numbers], each.answer.unlisted)
    counts = [len(each.answer.asked) for each in heard]
    shards = np.array([each.shard for each in heard], np.int16).repeat(counts)
    numbers = np.concatenate([each.numbers[each.answer.asked] for each in heard])
    far = np.concatenate([each.answer.far for each in heard])
    costs = np.concatenate([each.answer.costs for each in heard])
    meant = keys[numbers] == np.concatenate([each.answer.near for each in heard])
    parts = [each.answer.details for each in heard if each.answer.details]
    listed = Listed(shards, numbers, far, costs, Details.concatenate(parts) if parts else None)
    return listed if meant.all() else listed.where(meant)
