"""What a query waited for: its critical path, walked back from the end.

At each moment a node waits for whichever of its open questions is answered last, and is at work if
it has none. While a searcher holds the originator's poll, its own questions take the poll's place.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from p2pmatch.debug.model import Exchange, Wait, WaitKind
from p2pmatch.debug.timeline import Timeline, end_of, start_of
from p2pmatch.network.traces import OPEN

POLLS = ("start", "poll")
_MATCH_KINDS = ("match", "divided-match", "roles")
_UNAWAITED = ("steer",)
_Share = tuple[WaitKind, tuple[str, ...], float]


def waits_of(kind: str, timeline: Timeline) -> tuple[Wait, ...]:
    """The longest first. Together they last as long as the query."""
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
