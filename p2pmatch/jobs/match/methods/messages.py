"""What the originator and the units say to each other when they propagate beliefs."""

from enum import StrEnum
from itertools import pairwise

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys
from p2pmatch.jobs.core.packing import BitReader, BitWriter
from p2pmatch.jobs.match.algorithm.propagation.messages import BeliefMessage, Runs
from p2pmatch.jobs.match.algorithm.questions import Answer

NO_UNIT = "no-unit"
"""The refusal of a peer that has restarted, or has gone on to a later attempt."""
_LARGEST_ORDER = 31


class Step(StrEnum):
    PREPARE = "prepare"
    """Originator to unit: the attempt's number, the plan, the method and each shard's peer."""
    RUN = "run"
    """Originator to unit: the reply comes once it has taken its steps, and tells their traffic."""
    LETTER = "tell"
    """ShardPropagator to unit."""
    BEST = "best"
    """Originator to unit: the best-believed candidates."""
    AMONG = "among"
    """As `Operation.ASK`, but only edges to the nodes whose costs are asked are listed."""


def only(edges: Answer, kept: Bools) -> Answer:
    """An answer to `Step.AMONG`: the rests speak for the shortlist alone."""
    ends = edges.near[kept], edges.far[kept]
    return Answer(edges.rests, edges.asked[kept], *ends, edges.costs[kept])


def pack_letter(letter: BeliefMessage) -> bytes:
    bits = BitWriter()
    bits.number(letter.step)
    _write_lists(bits, letter.wants)
    for section in (letter.offers, letter.values):
        _write_lists(bits, [runs.starts for runs in section])
        if any(len(runs.starts) for runs in section):
            orders = np.concatenate([runs.orders for runs in section])
            bits.ascending(np.flatnonzero(orders))
            bits.sized(orders[orders > 0] - 1)
            bits.fixed(np.concatenate([runs.levels for runs in section]), 8)
    return bits.finish()


def unpack_letter(packed: bytes, channels: int) -> BeliefMessage:
    bits = BitReader(packed)
    step, wants = bits.number(), _read_lists(bits, channels)
    return BeliefMessage(step, wants, _read_runs(bits, channels), _read_runs(bits, channels))


def _write_lists(bits: BitWriter, lists: list[Keys] | list[Ints]) -> None:
    bits.number(len(lists))
    for each in lists:
        bits.ascending(each)


def _read_lists(bits: BitReader, most: int) -> list[Keys]:
    count = bits.number()
    if count > max(most, 1):
        raise ValueError("a letter has more lists than the pattern has channels")
    return [bits.ascending() for _ in range(count)]


def _read_runs(bits: BitReader, channels: int) -> list[Runs]:
    starts = [each.astype(np.int64) for each in _read_lists(bits, channels)]
    bounds = np.cumsum([0, *map(len, starts)]).tolist()
    orders = np.zeros(bounds[-1], np.int64)
    if len(orders):
        clusters = bits.ascending()
        orders[clusters] = bits.sized(len(clusters)).clip(0, _LARGEST_ORDER) + 1
    levels = bits.fixed(bounds[-1], 8).astype(np.uint8)
    return [
        Runs(each, orders[start:stop], levels[start:stop])
        for each, (start, stop) in zip(starts, pairwise(bounds), strict=True)
    ]
