"""Questions and answers as bits. Most of a search's traffic is this, so nothing is byte-aligned.

A question names a node by just enough of its key to be unlikely to mean another in that shard. An
answer repeats the rest of the key, so a collision wastes a few bytes and never merges two nodes.
"""

from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Floats, Ints, Keys, distinct, run_heads
from p2pmatch.jobs.borders.codec import read_sharers, write_sharers
from p2pmatch.jobs.core.packing import BitReader, BitWriter
from p2pmatch.jobs.match.algorithm.pattern import LEVEL_BITS, NOTHING, Pattern
from p2pmatch.jobs.match.algorithm.questions import (
    Answer,
    Lookahead,
    Question,
    Reply,
    Request,
    SeedQuestion,
    Seeds,
    Share,
)
from p2pmatch.jobs.match.details_codec import (
    read_details,
    read_windows,
    write_details,
    write_windows,
)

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
    for question in request.questions:
        write_windows(bits, pattern, question)
    bits.ascending(np.array([page.part for page in request.seeds]))
    for name in ("lead", "start", "limit"):
        bits.sized(np.array([getattr(page, name) for page in request.seeds]))
    # Rounding a cut-off up only lists a few seeds early.
    below = np.array([page.below for page in request.seeds], np.float64).view(np.uint64)
    bits.fixed((below + np.uint64((1 << 44) - 1)) >> np.uint64(44), 19)
    bits.number(bool(request.border_token) + 2 * bool(request.lookahead))
    if request.border_token:
        bits.fixed(np.array([request.border_token]), 32)
    if request.lookahead:
        bits.fixed(request.lookahead.allowances, LEVEL_BITS)
        bits.fixed(request.lookahead.ends, 2)
        bits.flags(request.lookahead.ragged)
    return bits.finish()


def unpack_request(pattern: Pattern, packed: bytes) -> Request:
    bits = BitReader(packed)
    share = Share(bits.number(), bits.number() + 1)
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
    request.questions = [read_windows(bits, pattern, each) for each in request.questions]
    parts = bits.ascending().tolist()
    leads, starts, limits = (bits.sized(len(parts)).tolist() for _ in range(3))
    below = (bits.fixed(len(parts), 19) << np.uint64(44)).view(np.float64)
    request.seeds += map(
        SeedQuestion, parts, leads, starts, np.fmin(below, np.inf).tolist(), limits
    )
    extras = bits.number()
    if extras & 1:
        request.border_token = int(bits.fixed(1, 32)[0])
    if extras & 2:
        allowances = bits.fixed(pattern.parts, LEVEL_BITS).astype(np.uint8)
        ends = bits.fixed(len(pattern.ends), 2).astype(np.uint8)
        request.lookahead = Lookahead(allowances, ends, bits.flags(pattern.size))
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
    write_details(bits, pattern, list(zip(request.questions, answers, strict=True)))
    if request.lookahead:
        _write_further(bits, pattern, reply)
    if request.border_token:
        bits.number(reply.sharers is not None)
        if reply.sharers is not None:
            write_sharers(bits, reply.sharers, reply.named())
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
    edges = [
        n * pattern.lists_edges(q.topic) for n, q in zip(counts, request.questions, strict=True)
    ]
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
    answers = read_details(bits, pattern, list(zip(request.questions, answers, strict=True)))
    reply = Reply(answers, list(map(Seeds, seeds, costs[len(answers) :], following.tolist())))
    if request.lookahead:
        reply = replace(reply, further=_read_further(bits, pattern, request.lookahead, reply))
    if request.border_token and bits.number():
        reply = replace(reply, sharers=read_sharers(bits, reply.named()))
    return reply


def _write_further(bits: BitWriter, pattern: Pattern, reply: Reply) -> None:
    """Each new key goes once, and from then on a node is its place among the keys named."""
    named = reply.named()
    bits.ascending(np.setdiff1d(named, replace(reply, further=[]).named(), assume_unique=True))
    bits.number(len(reply.further))
    for question, answer in reply.further:
        bits.number(question.topic)
        bits.ascending(named.searchsorted(question.keys))
        bits.flags(limited := answer.unlisted != NOTHING)
        bits.fixed(answer.unlisted[limited], LEVEL_BITS)
        bits.ascending(answer.asked)
        bits.fixed(named.searchsorted(answer.far), len(named).bit_length())
    costs = [np.empty(0), *(answer.costs.ravel() for _, answer in reply.further)]
    write_costs(bits, np.concatenate(costs), pattern.quantum)
    write_details(bits, pattern, reply.further)


def _read_further(
    bits: BitReader, pattern: Pattern, lookahead: Lookahead, reply: Reply
) -> list[tuple[Question, Answer]]:
    named, read = np.sort(np.append(reply.named(), bits.ascending())), []
    for _ in range(bits.number()):
        topic = bits.number()
        keys, is_node = named[bits.ascending()], topic < pattern.size
        unlisted, limited = np.full(len(keys), NOTHING, np.uint8), bits.flags(len(keys))
        unlisted[limited] = bits.fixed(int(limited.sum()), LEVEL_BITS)
        asked = bits.ascending().astype(np.intp)
        far = named[bits.fixed(0 if is_node else len(asked), len(named).bit_length())]
        # The asker needs no budgets, for the floors say what was left out.
        question = Question(topic, keys, unlisted, is_node and bool(lookahead.ragged[topic]))
        read.append((question, Answer(unlisted, asked, keys[asked], far, np.empty(0))))
    sizes = [len(answer.asked) * _width(pattern, question) for question, answer in read]
    costs = _pieces(read_costs(bits, sum(sizes), pattern.quantum), sizes)
    read = [
        (q, replace(answer, costs=each.reshape(-1, _width(pattern, q)) if q.by_term else each))
        for (q, answer), each in zip(read, costs, strict=True)
    ]
    return list(zip((q for q, _ in read), read_details(bits, pattern, read), strict=True))


def _width(pattern: Pattern, question: Question) -> int:
    return len(pattern.node_terms[question.topic]) if question.by_term else 1


def _starts(request: Request) -> Ints:
    return np.cumsum([0, *(len(question.keys) for question in request.questions)])


def _joined(arrays: list[Any]) -> Keys:
    return np.concatenate([np.empty(0, np.uint64), *arrays], dtype=np.uint64, casting="unsafe")


def _pieces(array: NDArray[Any], lengths: list[int]) -> list[NDArray[Any]]:
    return [array[start:stop] for start, stop in pairwise(accumulate(lengths, initial=0))]
