"""One timeline from the traces of nodes whose clocks do not agree.

A question arrives after it was asked, and its answer leaves before it is heard. So every exchange
bounds the offset between two clocks from both sides, and the quickest exchanges bound it best.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple

from p2pmatch.debug.messages import SpanReport, TraceReport
from p2pmatch.debug.model import Exchange, Incident, Lane
from p2pmatch.network.traces import OPEN

_LATE_FACTOR, _LATE_SECONDS = 4, 0.05
"""An answer is late if its way took this many times the median, and this much longer."""
_DRIFT = 1.01
_DECIMALS = 6


class _Pair(NamedTuple):
    asker: str
    answerer: str
    question: SpanReport | None
    answer: SpanReport | None


@dataclass(frozen=True)
class Timeline:
    lanes: tuple[Lane, ...]
    """The originator's first."""
    exchanges: tuple[Exchange, ...]
    incidents: tuple[Incident, ...]


def merge(told: Mapping[str, TraceReport]) -> Timeline:
    pairs = list(_pairs(told))
    names = sorted({*told, *(name for pair in pairs for name in pair[:2])})
    openers = [pair.asker for pair in pairs if _span(pair).operation == OPEN]
    originator = max(names, key=openers.count)
    offsets, uncertainties = _offsets(pairs, sorted(told, key=lambda name: name != originator))
    zero = min(offsets[name] + span.began for name in told for span in told[name].spans)
    offsets = {name: offset - zero for name, offset in offsets.items()}
    exchanges = _mark_late([_exchange(pair, offsets) for pair in pairs])
    incidents = [
        Incident(name, other, what, round(max(time + offsets[name], 0.0), _DECIMALS))
        for name in told
        for time, other, what in told[name].incidents
    ]
    lanes = (
        Lane(name, name in told, uncertainties.get(name), told[name].dropped if name in told else 0)
        for name in sorted(names, key=lambda name: name != originator)
    )
    return Timeline(
        tuple(lanes),
        tuple(sorted(exchanges, key=start_of)),
        tuple(sorted(incidents, key=lambda incident: incident.seconds)),
    )


def start_of(exchange: Exchange) -> float:
    return (exchange.arrived if exchange.asked is None else exchange.asked) or 0.0


def end_of(exchange: Exchange) -> float:
    return (exchange.answered if exchange.ended is None else exchange.ended) or 0.0


def _span(pair: _Pair) -> SpanReport:
    span = pair.question or pair.answer
    assert span
    return span


def _pairs(told: Mapping[str, TraceReport]) -> Iterator[_Pair]:
    answers: defaultdict[tuple[str, str, str, int], deque[SpanReport]] = defaultdict(deque)
    for name, report in told.items():
        for span in report.spans:
            if not span.asking:
                answers[span.other, name, span.operation, span.mark].append(span)
    for name, report in told.items():
        for span in report.spans:
            if span.asking:
                waiting = answers[name, span.other, span.operation, span.mark]
                fits = waiting and _could_answer(waiting[0], span)
                yield _Pair(name, span.other, span, waiting.popleft() if fits else None)
    for (asker, answerer, *_), unpaired in answers.items():
        yield from (_Pair(asker, answerer, None, span) for span in unpaired)


def _could_answer(answer: SpanReport, question: SpanReport) -> bool:
    """Marks slip when a question is withdrawn unsent, or a peer restarts."""
    waited = _DRIFT * (question.ended - question.began) + 0.002
    return question.ending != "answered" or answer.ended - answer.began <= waited


def _offsets(pairs: list[_Pair], names: list[str]) -> tuple[dict[str, float], dict[str, float]]:
    """What to add to each node's times, and for those tied to the first, how sure that is."""
    least: dict[tuple[str, str], float] = {}
    for asker, answerer, question, answer in pairs:
        if question and answer and question.ending in ("answered", "refused"):
            for ends, gap in (
                ((asker, answerer), question.began - answer.began),
                ((answerer, asker), answer.ended - question.ended),
            ):
                least[ends] = max(least.get(ends, -math.inf), gap)
    # A node that nothing ties keeps 0: all first heard of the job at about the same time.
    offsets, doubts = dict.fromkeys(names, 0.0), {names[0]: 0.0}
    unvisited = set(names)
    while reached := sorted(unvisited & doubts.keys()):
        here = min(reached, key=doubts.__getitem__)
        unvisited.remove(here)
        for there in (name for name in unvisited if (here, name) in least):
            low, high = least[here, there], -least[there, here]
            doubt = doubts[here] + abs(high - low) / 2
            if doubt < doubts.get(there, math.inf):
                offsets[there], doubts[there] = offsets[here] + (low + high) / 2, doubt
    return offsets, {name: round(doubt, _DECIMALS) for name, doubt in doubts.items()}


def _exchange(pair: _Pair, offsets: Mapping[str, float]) -> Exchange:
    asker, answerer, question, answer = pair
    asked = arrived = answered = ended = None
    if question:
        asked, ended = question.began + offsets[asker], question.ended + offsets[asker]
    if answer:
        arrived, work = answer.began + offsets[answerer], answer.ended - answer.began
        if question and asked is not None and ended is not None:
            # What doubt is left about the offset must not put an effect before its cause.
            arrived = max(
                min(arrived, ended - work) if question.ending == "answered" else arrived, asked
            )
        answered = arrived + work
    span = _span(pair)
    given_up = span.ending in ("cancelled", "unanswered")
    late = given_up and answer is not None and answer.ending == "answered"
    first, second, third, fourth = (
        None if time is None else round(time, _DECIMALS)
        for time in (asked, arrived, answered, ended)
    )
    what = span.operation
    return Exchange(asker, answerer, what, span.ending, first, second, third, fourth, late)


def _mark_late(exchanges: list[Exchange]) -> list[Exchange]:
    ways = [_way(exchange) for exchange in exchanges]
    usual = median([way for way in ways if way is not None] or [0.0])
    limit = _LATE_FACTOR * usual + _LATE_SECONDS
    return [
        replace(exchange, late=True) if way is not None and way > limit else exchange
        for exchange, way in zip(exchanges, ways, strict=True)
    ]


def _way(exchange: Exchange) -> float | None:
    """There and back. An opening also waits for its link's handshake, so it does not compare."""
    asked, arrived, answered = exchange.asked, exchange.arrived, exchange.answered
    if asked is None or arrived is None or answered is None or exchange.ending != "answered":
        return None
    return None if exchange.what == OPEN else end_of(exchange) - asked - (answered - arrived)
