"""Why not? Price the match that somebody expected, or find what rules it out.

Whatever takes a search (a path, the rest of a partial match, the list itself) is put to the matcher
as a query of its own, with the expected ids required.
"""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import replace

from p2pmatch.debug.model import WhyNot
from p2pmatch.debug.why_not_job import WHY_NOT, WhyNotOriginator
from p2pmatch.errors import InputError, NetworkError
from p2pmatch.jobs.core.coverage import merge_absences
from p2pmatch.jobs.core.job import Control, Job, Outcome, Peers, Stats, Status
from p2pmatch.jobs.match.algorithm.evidence import Evidence
from p2pmatch.jobs.match.algorithm.explain import Explanation
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.algorithm.why_not import (
    Expected,
    ExpectedFacts,
    Obstacle,
    keys_with_gaps,
    link_name,
    place_of,
)
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions, MatchResult
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.checks import suggest
from p2pmatch.query.document import query_to_json
from p2pmatch.query.limits import MAX_TEXT
from p2pmatch.query.model import Equals, Link, Node, Query, Term

_CHEAPEST = MatchOptions(k=1, distinct="mappings")
_LINKS_PROBED = 8
_CURABLE = ("unknown-id", "term", "link", "disconnected", "no-completion")
"""By more data."""


class _StoppedError(Exception):
    """Time ran out, or the user stopped it, before a step that the verdict needs had ended."""


async def why_not(
    endpoint: Endpoint,
    query: Query,
    expected: Expected,
    options: MatchOptions,
    control: Control,
    listed: MatchResult | None = None,
) -> WhyNot:
    """Give `listed` if the query has been run with these options, to spare running it again."""
    _check(query, expected, options)
    query = options.applied_to(query)
    analysis = _Analysis(endpoint, query, control)
    try:
        return await analysis.conclude(expected, options, listed)
    except _StoppedError:
        summary = "It was stopped before the peers had said enough."
        return WhyNot("undecided", summary, math.inf, None, None, (), (), analysis.outcome())


def _check(query: Query, expected: Expected, options: MatchOptions) -> None:
    names = [node.name for node in query.nodes]
    for name, node in expected.items():
        if name not in names:
            raise InputError(f"the query has no node {name!r}; {suggest(name, names)}")
        if node is not None and not (isinstance(node, str) and 0 < len(node) <= MAX_TEXT):
            raise InputError(f"the id for {name} must be text of 1 to {MAX_TEXT:,} characters")
        if node is not None and node.encode(errors="replace").decode() != node:
            raise InputError(f"the id for {name} is not valid Unicode")
    if all(node is None for node in expected.values()):
        raise InputError(f"give the id that you expected for some node, as in {names[0]}=ID")
    if None in expected.values() and (free := [name for name in names if name not in expected]):
        raise InputError(f"to leave a node unmatched, say what all others are: {', '.join(free)}")
    if query.has_conditions or options.per is not None or options.distinct == "edges":
        raise InputError(
            "why a match is missing is told from terms and links alone; leave out WHERE, RETURN, "
            "NOT (a)-->(), --per and --distinct edges"
        )
    if options.count:
        raise InputError("a count lists no matches, so there is no place to explain")


class _Analysis:
    def __init__(self, endpoint: Endpoint, query: Query, control: Control) -> None:
        self._endpoint, self._query, self._control = endpoint, query, control
        self._clock = asyncio.get_running_loop().time
        self._began = self._clock()
        self._outcomes: list[Outcome] = []

    async def conclude(
        self, expected: Expected, options: MatchOptions, listed: MatchResult | None
    ) -> WhyNot:
        examined = await self._examine(expected)
        whole, obstacles = len(expected) == len(self._query.nodes), examined.obstacles()
        if not whole and not obstacles:
            completion = await self._cheapest(_pinned(self._query, expected))
            if completion.matches:
                examined = await self._examine(completion.matches[0].nodes)
                obstacles = examined.obstacles()
            else:
                obstacles = await self._dead_ends(expected)
        if obstacles:
            return self._ruled_out(examined.match if whole else None, obstacles, listed)
        listed = listed or await self._search(self._query, options)
        agreeing = (m for m in listed.matches if expected.items() <= m.nodes.items())
        match = next(agreeing, examined.match)
        verdict, rank, summary = place_of(match, listed.matches, options.goal, listed.floor)
        if verdict == "undecided" and listed.peers.missing:
            obstacles = [_missing_peer(listed.peers.missing)]
        summary = summary if whole else f"The best match with these nodes is shown. {summary}"
        costs = tuple(each.cost for each in listed.matches)
        return WhyNot(
            verdict, summary, match.cost, rank, match, (*obstacles,), costs, self.outcome()
        )

    def outcome(self) -> Outcome:
        """Of all the jobs so far together."""
        outcomes = self._outcomes
        missing = {peer for each in outcomes for peer in each.peers.missing}
        answered = {peer for each in outcomes for peer in each.peers.answered} - missing
        status: Status = "peers-missing" if missing else "proven"
        return Outcome(
            "stopped" if any(each.status == "stopped" for each in outcomes) else status,
            Peers(tuple(sorted(answered)), tuple(sorted(missing))),
            Stats(
                self._clock() - self._began,
                sum(each.stats.bytes for each in outcomes),
                sum(each.stats.messages for each in outcomes),
            ),
            merge_absences(*(each.absences for each in outcomes)),
        )

    def _ruled_out(
        self, match: Match | None, obstacles: list[Obstacle], listed: MatchResult | None
    ) -> WhyNot:
        outcome, more = self.outcome(), len(obstacles) - 1
        summary = f"It is ruled out: {obstacles[0].text}{f' (and {more} more)' if more else ''}."
        if outcome.peers.missing and all(obstacle.kind in _CURABLE for obstacle in obstacles):
            obstacles.append(_missing_peer(outcome.peers.missing))
            summary += f" But {obstacles[-1].text}."
        match = match and replace(match, cost=math.inf, score=0.0)
        costs = tuple(each.cost for each in listed.matches) if listed else ()
        return WhyNot("ruled-out", summary, math.inf, None, match, (*obstacles,), costs, outcome)

    def _control_left(self) -> Control:
        control = self._control
        left = control.timeout and max(control.timeout - (self._clock() - self._began), 1e-3)
        return replace(control, timeout=left, usual_patience=control.silence_allowed())

    async def _search(self, query: Query, options: MatchOptions) -> MatchResult:
        result = await find_matches(self._endpoint, query, options, self._control_left())
        self._outcomes.append(result.outcome)
        return result

    async def _cheapest(self, query: Query) -> MatchResult:
        result = await self._search(query, _CHEAPEST)
        if result.status == "stopped":
            raise _StoppedError
        return result

    async def _examine(self, expected: Expected) -> ExpectedFacts:
        query, pattern = self._query, Pattern(self._query)
        ids = [expected.get(node.name) for node in query.nodes]
        for link in query.links:
            via = await self._bridges(link, expected) if link.max_hops > 1 else ()
            ids += [*via, *[None] * (link.max_hops - 1 - len(via))]
        job = Job(self._endpoint, WHY_NOT, query_to_json(query), self._control_left())
        replies = await WhyNotOriginator(job, ids).run()
        self._outcomes.append(job.outcome("proven"))
        if job.stopped:
            raise _StoppedError
        # An empty row lets a node be priced although no peer has a row for it.
        blanks = Evidence([(n, name, {}) for n, name in enumerate(ids[: pattern.size]) if name])
        evidence = [((), blanks), *((peers, told.evidence) for peers, told in replies)]
        keys = keys_with_gaps(ids)
        (match,) = Explanation(pattern, evidence).matches(keys[None])
        if match is None:
            raise NetworkError("a peer was lost in the middle of the analysis; ask again")
        known = {name for _, told in replies for name in told.known_ids}
        edges = [edge for _, told in replies for edge in told.edges]
        return ExpectedFacts(query, expected, match, known, edges)

    async def _bridges(self, link: Link, expected: Expected) -> Sequence[str]:
        """The nodes inside the cheapest path that serves a link."""
        ends = [expected.get(self._query.nodes[end].name) for end in (link.source, link.target)]
        if None in ends:
            return ()
        pins = {str(number): name for number, name in enumerate(dict.fromkeys(ends))}
        alone = replace(link, source=0, target=len(pins) - 1)
        path = await self._cheapest(_pinned(Query(tuple(map(Node, pins)), (alone,)), pins))
        return path.matches[0].links[0].via if path.matches else ()

    async def _dead_ends(self, expected: Expected) -> list[Obstacle]:
        """No completion exists. Name the links that already fail alone, if some do."""
        query, found = self._query, []
        outward = [
            (number, ends)
            for number, link in enumerate(query.links)
            if not link.absent and (link.required or not query.max_missing)
            for ends in [(query.nodes[link.source], query.nodes[link.target])]
            if (ends[0].name in expected) != (ends[1].name in expected)
        ]
        for number, ends in outward[:_LINKS_PROBED]:
            alone = Query(ends, (replace(query.links[number], source=0, target=1),))
            if not (await self._cheapest(_pinned(alone, expected))).matches:
                given, free = sorted((end.name for end in ends), key=lambda n: n not in expected)
                text = (
                    f"{link_name(query, number)} is not served: nothing that fits it joins "
                    f"{expected[given]} to another node that could be {free}"
                )
                found.append(Obstacle("link", text, (ends[0].name, ends[1].name), number))
        others = tuple(node.name for node in query.nodes if node.name not in expected)
        text = f"no choice of {', '.join(others)} completes it; name some of them to learn why"
        return found or [Obstacle("no-completion", text, others)]


def _pinned(query: Query, expected: Expected) -> Query:
    """An `id` term that a node already has adds the same to every completion, so it can go."""

    def pin(node: Node) -> Node:
        if (name := expected.get(node.name)) is None:
            return node
        others = (term for term in node.terms if term.name != "id")
        return Node(node.name, (Term("id", Equals((name,)), required=True), *others))

    return replace(query, nodes=tuple(map(pin, query.nodes)))


def _missing_peer(peers: Sequence[str]) -> Obstacle:
    return Obstacle(
        "missing-peer", f"{', '.join(peers)} did not answer, and may hold what it lacks"
    )
