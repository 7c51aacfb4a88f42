"""When a holder sends a mirror in place of an answer.

Nobody knows beforehand how much a search will ask, but the holder knows what it has sent so far,
and about what a mirror would take. So it answers until that has cost a set share of the mirror,
and then sends the mirror. A query therefore costs at most that share more than gathering would.
"""

import math
from functools import cached_property
from threading import Lock

import numpy as np

from p2pmatch.jobs.match import mirror_codec
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.mirror import Relevance, expected_size
from p2pmatch.jobs.match.messages import Offer

LEVELS_A_COST = 256
"""An offer's cost to beat is rounded up to one of so many levels for each unit of cost."""
_SHARE, _PATIENT_SHARE = 0.25, 0.6
"""Of the mirror's size. With all columns that is about 0.6 of the shards under xz, so even the
larger share keeps a query under shipping."""
_SCATTERED_ROWS_SHARE = 3.0
"""Where each shard has only some of a node's attributes, searches are long but mostly do end."""
_NEVER_UNDER = 4000
"""Bytes below which nothing is worth saving."""
_LARGEST = 48 << 20
_MEMORY_A_BYTE = 60
"""What a searcher takes to unpack and search a mirror."""


class MirrorPolicy:
    """Only the form of a reply depends on what was sent before, never what it says."""

    def __init__(self, holder: Holder) -> None:
        self._holder, self._turn = holder, Lock()
        self._sent = 0
        self._sizes: dict[Relevance, float] = {}

    @cached_property
    def _patient_share(self) -> float:
        pattern, sample = self._holder.pattern, slice(0, None, 101)
        gaps = [
            np.isnan(pricing.term_costs(node, sample)).ravel()
            for pricing in self._holder.pricings
            for node in range(pattern.size)
            if len(pattern.row_terms[node]) > 1
        ]
        empty = np.concatenate([[False], *gaps]).mean()
        return _SCATTERED_ROWS_SHARE if empty > 0.5 else _PATIENT_SHARE

    def instead_of(self, answer: bytes, offer: Offer) -> bytes | tuple[bytes] | None:
        """The answer, or a mirror, or None if one is due but several searchers would want it."""
        with self._turn:
            self._sent += len(offer.request) + len(answer)
            if self._sent < _NEVER_UNDER:
                return answer
            wanted = Relevance(
                offer.below / LEVELS_A_COST if offer.below else math.inf, offer.ragged
            )
            if wanted not in self._sizes:
                self._sizes[wanted] = expected_size(self._holder, wanted)
            size, share = self._sizes[wanted], self._patient_share if offer.patient else _SHARE
            if self._sent < share * size or size > min(_LARGEST, 2.0**offer.room / _MEMORY_A_BYTE):
                return answer
            if not offer.sole:
                return None
            mirror = mirror_codec.pack_mirrors(self._holder, wanted)
            self._sizes[wanted] = len(mirror)
            return (mirror,) if len(mirror) <= _LARGEST else answer
