"""One timeline from the traces of nodes whose clocks do not agree, and what it waited for.

A question arrives after it was asked, and its answer leaves before it is heard. So every exchange
bounds the offset between two clocks from both sides, and the quickest exchanges bound it best.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple

from p2pmatch.debug.messages import SpanReport, TraceReport
from p2pmatch.debug.model import Exchange, Incident, Lane, Wait, WaitKind
from p2pmatch.network.traces import OPEN

_LATE_FACTOR, _LATE_SECONDS = 4, 0.05
"""An answer is late if its way took this many times the median, and this much longer."""
_DRIFT = 1.01
_DECIMALS = 6
POLLS = ("start", "poll")
_MATCH_KINDS = ("match", "divided-match", "roles")
_UNAWAITED = ("steer",)
_Share = tuple[WaitKind, tuple[str, ...], float]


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
        Lane(
            name,
            True,
            uncertainties.get(name),
            told[name].dropped,
            round(told[name].work, _DECIMALS),
        )
        if name in told
        else Lane(name, False, uncertainties.get(name), 0)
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


def waits_of(kind: str, timeline: Timeline) -> tuple[Wait, ...]:
    """The critical path's waits, the longest first. Together they last as long as the query.

    The path is walked back from the end. At each moment a node waits for whichever of its open
    questions is answered last, and is at work if it has none. While a searcher holds the
    originator's poll, its own questions take the poll's place.
    """
    totals: defaultdict[tuple[WaitKind, tuple[str, ...]], float] = defaultdict(float)
    for cause, peers, seconds in _Path(kind, timeline).shares():
        totals[cause, peers] += seconds
    waits = [Wait(*cause, round(seconds, 6)) for cause, seconds in totals.items()]
    return tuple(sorted((wait for wait in waits if wait.seconds > 0), key=lambda w: -w.seconds))


def describe_wait(wait: Wait) -> str:
    if wait.kind == "link":
        return f"the link between {wait.peers[0]} and {wait.peers[1]}"
    return (
        f"work on {wait.peers[0]}" if wait.kind == "peer" else f"{wait.peers[0]}, which was silent"
    )


def summarise_waits(waits: Sequence[Wait], timeline: Timeline) -> str:
    if not waits:
        return "The query took no measurable time."
    total, originator = sum(wait.seconds for wait in waits), timeline.lanes[0]
    summary = (
        f"The query waited longest for {describe_wait(waits[0])}: "
        f"{waits[0].seconds:.3g} s of {total:.3g} s."
    )
    if not originator.traced:
        summary += f" Its originator {originator.peer} has left, so its links count as its work."
    return summary


class _Path:
    def __init__(self, kind: str, timeline: Timeline) -> None:
        self._is_match, self._originator = kind in _MATCH_KINDS, timeline.lanes[0].peer
        self._traced = {lane.peer for lane in timeline.lanes if lane.traced}
        self._asked: defaultdict[str, list[Exchange]] = defaultdict(list)
        for exchange in timeline.exchanges:
            if exchange.what not in _UNAWAITED:
                self._asked[exchange.asker].append(exchange)

    def shares(self) -> Iterator[_Share]:
        asked = self._asked[self._originator]
        start, end = min(map(start_of, asked), default=0), max(map(end_of, asked), default=0)
        return self._walk(self._originator, asked, start, end, nested=False)

    def _walk(
        self, node: str, asked: list[Exchange], start: float, now: float, *, nested: bool
    ) -> Iterator[_Share]:
        asked = [each for each in asked if end_of(each) > start and start_of(each) < now]
        asked.sort(key=end_of)
        withdrawn = [each for each in asked if each.ending == "cancelled"]
        heard = [each for each in asked if each.ending != "cancelled"]
        while now > start:
            for pending in (heard, withdrawn):
                while pending and start_of(pending[-1]) >= now:
                    pending.pop()
            latest, spare = (max(end_of(p[-1]), start) if p else start for p in (heard, withdrawn))
            if latest >= now:
                awaited, since = heard[-1], max(start_of(heard[-1]), start)
            elif spare >= now:
                # A question that was withdrawn in the end only counts while no other was open.
                awaited, since = withdrawn[-1], max(start_of(withdrawn[-1]), latest)
            else:
                awaited, since = None, max(latest, spare)
            if awaited:
                yield from self._split(awaited, since, now, nested=nested)
            else:
                yield "peer", (node,), now - since
            now = since

    def _split(
        self, awaited: Exchange, since: float, now: float, *, nested: bool
    ) -> Iterator[_Share]:
        peer, ends = awaited.answerer, tuple(sorted({awaited.asker, awaited.answerer}))
        unheard = awaited.ending in ("cancelled", "open") and peer not in self._traced
        if awaited.ending == "unanswered" or unheard:
            yield "silence", (peer,), now - since
            return
        began = ended = now
        if awaited.arrived is not None and awaited.answered is not None:
            began, ended = (min(max(t, since), now) for t in (awaited.arrived, awaited.answered))
        yield "link" if len(ends) == 2 else "peer", ends, now - since - (ended - began)
        delegates = awaited.what in POLLS if self._is_match else awaited.what != OPEN
        if nested or not delegates:
            yield "peer", (peer,), ended - began
        else:
            own = [each for each in self._asked[peer] if each.what not in POLLS]
            yield from self._walk(peer, own, began, ended, nested=True)
