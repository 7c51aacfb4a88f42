"""What the originator and the propagators say to each other when they propagate beliefs."""

from itertools import pairwise

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys
from p2pmatch.jobs.core.group import Step
from p2pmatch.jobs.core.packing import BitReader, BitWriter
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.propagation.messages import BeliefMessage, Method, Runs
from p2pmatch.jobs.match.algorithm.questions import Answer
from p2pmatch.network.messages import Operation

_LARGEST_ORDER = 31

PROPAGATE = Step[tuple[Plan, Method], None]("run", 16)
"""Originator to member: the reply comes once it has taken its steps."""
TELL = Operation[tuple[int, int, bytes], None]("tell", 17)
"""Member to member: the sender, its step, and a packed `BeliefMessage`."""
BEST = Step[int, list[tuple[bytes, bytes]]]("best", 18)
"""Originator to member: for each query node, so many of the best candidates, with beliefs."""
AMONG = Operation[bytes, bytes]("among", 19)
"""As `ASK`, but only edges to the nodes whose costs are asked are listed."""
CAPACITY = Operation[None, float]("capacity", 20)
"""Searcher to replica: its part of a divided query."""


def only(edges: Answer, kept: Bools) -> Answer:
    """An answer to `AMONG`: the unlisted speak for the shortlist alone."""
    ends = edges.near[kept], edges.far[kept]
    return Answer(edges.unlisted, edges.asked[kept], *ends, edges.costs[kept])


def pack_message(message: BeliefMessage) -> bytes:
    bits = BitWriter()
    bits.number(message.step)
    _write_lists(bits, message.wants)
    for section in (message.offers, message.values):
        _write_lists(bits, [runs.starts for runs in section])
        if any(len(runs.starts) for runs in section):
            orders = np.concatenate([runs.orders for runs in section])
            bits.ascending(np.flatnonzero(orders))
            bits.sized(orders[orders > 0] - 1)
            bits.fixed(np.concatenate([runs.levels for runs in section]), 8)
    return bits.finish()


def unpack_message(packed: bytes, channels: int) -> BeliefMessage:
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
        raise ValueError("a message has more lists than the pattern has channels")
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
