"""Questions and answers as bits. Most of a search's traffic is this, so nothing is byte-aligned.

A question names a node by just enough of its key to be unlikely to mean another in that shard. An
answer repeats the rest of the key, so a collision wastes a few bytes and never merges two nodes.
"""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Floats, Ints, Keys, distinct, run_heads
from p2pmatch.jobs.core.packing import BitReader, BitWriter
from p2pmatch.jobs.match.algorithm import questions
from p2pmatch.jobs.match.algorithm.pattern import LEVEL_BITS, NOTHING, Pattern
from p2pmatch.jobs.match.algorithm.questions import Answer, Question, Reply, Request, Seeds

_SPARE_KEY_BITS = 4
"""Under one question in 2**4 also names a stranger. Each further bit costs more than it saves."""
_SPECIAL = np.array([0.0, np.inf, np.nan])


def key_bits_for(nodes: int) -> int:
    return min(nodes.bit_length() + _SPARE_KEY_BITS, 48)


def write_costs(bits: BitWriter, costs: Floats, quantum: float) -> None:
    """Exact costs. The reader must know their count."""
    kinds = np.where(np.isnan(costs), 2, np.where(costs == np.inf, 1, np.where(costs > 0, 3, 0)))
    plain = kinds == 3
    bits.number(int(plain.all()))
    if not plain.all():
        bits.sized(kinds)
    if not plain.any():
        return
    counts = (costs[plain] / quantum).astype(np.uint64)
    common = int(np.bitwise_or.reduce(counts))
    shift = (common & -common).bit_length() - 1
    values = distinct(counts)
    bits.number(shift)
    bits.ascending(values >> np.uint64(shift))
    bits.fixed(values.searchsorted(counts), (len(values) - 1).bit_length())


def read_costs(bits: BitReader, count: int, quantum: float) -> Floats:
    kinds = bits.fixed(count, 0).astype(np.intp) + 3 if bits.number() else bits.sized(count)
    costs, plain = _SPECIAL[kinds % 3], kinds == 3
    if plain.any():
        unit = quantum * 2.0 ** min(bits.number(), 63)
        values = bits.ascending() * unit
        costs[plain] = values[bits.fixed(int(plain.sum()), (len(values) - 1).bit_length())]
    return costs


def pack_request(pattern: Pattern, request: Request) -> bytes:
    """The questions must be in order of topic, and the seeds in order of part."""
    bits, key_bits = BitWriter(), request.key_bits
    for number in (
        request.share.index,
        request.share.of - 1,
        request.fan_out.bit_length(),
        key_bits,
    ):
        bits.number(number)
    # With its topic in front, every key of the request joins one ascending sequence.
    named = [
        np.uint64(q.topic << key_bits) | q.keys >> np.uint64(64 - key_bits)
        for q in request.questions
    ]
    bits.ascending(_joined(named))
    bits.fixed(_joined([question.budgets for question in request.questions]), LEVEL_BITS)
    bits.flags(np.array([q.by_term for q in request.questions if q.topic < pattern.size], np.bool_))
    bits.ascending(np.array([page.part for page in request.seeds]))
    for name in ("lead", "start", "limit"):
        bits.sized(np.array([getattr(page, name) for page in request.seeds]))
    # Rounding a cut-off up only lists a few seeds early.
    below = np.array([page.below for page in request.seeds], np.float64).view(np.uint64)
    bits.fixed((below + np.uint64((1 << 44) - 1)) >> np.uint64(44), 19)
    return bits.finish()


def unpack_request(pattern: Pattern, packed: bytes) -> Request:
    bits = BitReader(packed)
    share = questions.Share(bits.number(), bits.number() + 1)
    request = Request(share, (1 << min(bits.number(), 41)) >> 1, bits.number())
    if not 0 < request.key_bits <= 48:
        raise ValueError("a request's keys have an impossible length")
    named = bits.ascending()
    budgets = bits.fixed(len(named), LEVEL_BITS).astype(np.uint8)
    topics, keys = named >> np.uint64(request.key_bits), named << np.uint64(64 - request.key_bits)
    for start, stop in pairwise([*np.flatnonzero(run_heads(topics)).tolist(), len(named)]):
        topic = int(topics[start])
        by_term = topic < pattern.size and bool(bits.flags(1)[0])
        request.questions.append(Question(topic, keys[start:stop], budgets[start:stop], by_term))
    parts = bits.ascending().tolist()
    leads, starts, limits = (bits.sized(len(parts)).tolist() for _ in range(3))
    below = (bits.fixed(len(parts), 19) << np.uint64(44)).view(np.float64)
    request.seeds += map(
        questions.SeedQuestion, parts, leads, starts, np.fmin(below, np.inf).tolist(), limits
    )
    return request


def pack_reply(pattern: Pattern, request: Request, reply: Reply) -> bytes:
    bits, answers = BitWriter(), reply.answers
    unlisted = _joined([answer.unlisted for answer in answers])
    bits.ascending(np.flatnonzero(unlisted != NOTHING))
    bits.fixed(unlisted[unlisted != NOTHING], LEVEL_BITS)
    starts = _starts(request)
    asked = _joined([answer.asked + start for answer, start in zip(answers, starts, strict=False)])
    near = _joined([answer.near for answer in answers])
    heads = run_heads(asked, near)
    bits.ascending(asked[heads])
    bits.fixed(near[heads], 64 - request.key_bits)
    bits.number(len(asked))
    bits.flags(heads)
    bits.fixed(_joined([answer.far for answer in answers]), 64)
    bits.sized(np.array([len(page.keys) for page in reply.seeds]))
    bits.fixed(_joined([page.keys for page in reply.seeds]), 64)
    costs = [answer.costs.ravel() for answer in answers] + [page.floors for page in reply.seeds]
    costs.append(np.array([page.following for page in reply.seeds], np.float64))
    write_costs(bits, np.concatenate(costs), pattern.quantum)
    return bits.finish()


def unpack_reply(pattern: Pattern, request: Request, packed: bytes) -> Reply:
    bits, starts = BitReader(packed), _starts(request)
    unlisted = np.full(starts[-1], NOTHING, np.uint8)
    limited = bits.ascending()
    unlisted[limited] = bits.fixed(len(limited), LEVEL_BITS)
    asked = bits.ascending().astype(np.intp)
    tail = np.uint64(64 - request.key_bits)
    near = _joined([q.keys for q in request.questions])[asked] >> tail << tail
    near |= bits.fixed(len(asked), int(tail))
    owners = bits.flags(bits.number()).cumsum() - 1
    asked, near = asked[owners], near[owners]
    bounds = asked.searchsorted(starts)
    counts = np.diff(bounds).tolist()
    edges = [n * (q.topic >= pattern.size) for n, q in zip(counts, request.questions, strict=True)]
    fars = _pieces(bits.fixed(sum(edges), 64), edges)
    lengths = bits.sized(len(request.seeds)).tolist()
    seeds = _pieces(bits.fixed(sum(lengths), 64), lengths)
    widths = [_width(pattern, question) for question in request.questions]
    sizes = [*(n * width for n, width in zip(counts, widths, strict=True)), *lengths, len(lengths)]
    *costs, following = _pieces(read_costs(bits, sum(sizes), pattern.quantum), sizes)
    answers = []
    for n, question in enumerate(request.questions):
        items = slice(bounds[n], bounds[n + 1])
        cost = costs[n].reshape(-1, widths[n]) if question.by_term else costs[n]
        mine = unlisted[starts[n] : starts[n + 1]]
        answers.append(Answer(mine, asked[items] - starts[n], near[items], fars[n], cost))
    return Reply(answers, list(map(Seeds, seeds, costs[len(answers) :], following.tolist())))


def _width(pattern: Pattern, question: Question) -> int:
    return len(pattern.query.nodes[question.topic].terms) if question.by_term else 1


def _starts(request: Request) -> Ints:
    return np.cumsum([0, *(len(question.keys) for question in request.questions)])


def _joined(arrays: list[Any]) -> Keys:
    return np.concatenate([np.empty(0, np.uint64), *arrays], dtype=np.uint64, casting="unsafe")


def _pieces(array: NDArray[Any], lengths: list[int]) -> list[NDArray[Any]]:
    return [array[start:stop] for start, stop in pairwise(accumulate(lengths, initial=0))]
