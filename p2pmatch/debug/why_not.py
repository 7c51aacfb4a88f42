"""Why not? Price the match that somebody expected, or find what rules it out.

Whatever takes a search (a path, the rest of a partial match, the list itself) is put to the matcher
as a query of its own, with the expected ids required. So are the conditions and other `rules`, once
the terms and links allow the match, since only a search can choose among parallel edges.
"""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import replace

from p2pmatch.debug.model import WhyNot
from p2pmatch.debug.rules import (
    EdgesDiffer,
    Rule,
    obstacle_of,
    rules_of,
    terms_and_links,
    unmet,
    with_only,
)
from p2pmatch.debug.why_not_job import WHY_NOT, WhyNotOriginator
from p2pmatch.errors import InputError, NetworkError
from p2pmatch.jobs.core.coverage import merge_absences
from p2pmatch.jobs.core.job import Control, Job, Outcome, Peers, Stats, Status
from p2pmatch.jobs.match.algorithm.evidence import Evidence
from p2pmatch.jobs.match.algorithm.explain import Explanation
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.ranking import Distinct
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.algorithm.verdicts import DECIMALS
from p2pmatch.jobs.match.algorithm.why_not import (
    Expected,
    ExpectedFacts,
    Obstacle,
    Place,
    keys_with_gaps,
    link_name,
    over_limit,
    place_of,
    place_of_row,
)
from p2pmatch.jobs.match.find import check_options, find_matches
from p2pmatch.jobs.match.messages import MATCH
from p2pmatch.jobs.match.model import Listeners, MatchOptions, MatchResult
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.checks import suggest
from p2pmatch.query.document import parse_query, query_to_json
from p2pmatch.query.expressions import Condition, Returns
from p2pmatch.query.limits import MAX_TEXT
from p2pmatch.query.model import Equals, Link, Node, Query, Term

_LINKS_PROBED = 8
_CURABLE = (
    "unknown-id",
    "term",
    "link",
    "condition",
    "shared-edge",
    "disconnected",
    "no-completion",
)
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
    analysis = _Analysis(endpoint, query, options, control)
    try:
        return await analysis.conclude(expected, listed)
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
    check_options(query, options)
    if options.count:
        raise InputError("a count lists no matches, so there is no place to explain")


class _Analysis:
    def __init__(
        self, endpoint: Endpoint, query: Query, options: MatchOptions, control: Control
    ) -> None:
        self._endpoint, self._query, self._control = endpoint, query, control
        self._options = options
        self._rules = rules_of(query, distinct_edges=options.distinct == "edges")
        self._clock = asyncio.get_running_loop().time
        self._began = self._clock()
        self._outcomes: list[Outcome] = []

    async def conclude(self, expected: Expected, listed: MatchResult | None) -> WhyNot:
        query, options = self._query, self._options
        whole = len(expected) == len(query.nodes)
        match, obstacles = await self._price(expected)
        if obstacles:
            return self._ruled_out(match if whole else None, obstacles, listed)
        if query.returns:
            place = await self._place_among_rows(query.returns, match, listed)
        else:
            listed = listed or await self._search(query, options)
            match = next((m for m in listed.matches if expected.items() <= m.nodes.items()), match)
            place = place_of(match, listed.matches, options.goal, listed.floor, options.per)
        verdict, rank, summary = place
        if verdict == "undecided" and listed and listed.peers.missing:
            obstacles = [_missing_peer(listed.peers.missing)]
        summary = summary if whole else f"The best match with these nodes is shown. {summary}"
        for soft in (condition for condition in match.conditions if condition.cost):
            summary += f" {soft.text} adds {soft.cost:.4g}, as {soft.values()}."
        costs = tuple(each.cost for each in listed.matches) if listed else ()
        return WhyNot(
            verdict, summary, match.cost, rank, match, (*obstacles,), costs, self.outcome()
        )

    async def _price(self, expected: Expected) -> tuple[Match, list[Obstacle]]:
        """The cheapest match with these nodes, or else what rules them all out."""
        examined, per = await self._examine(expected), self._options.per
        match, obstacles = examined.match, examined.obstacles()
        if per is not None and expected.get(per, per) is None:
            text = f"{per} cannot be left unmatched, since --per names it"
            obstacles.append(Obstacle("term", text, (per,)))
        whole = len(expected) == len(self._query.nodes)
        if obstacles or (whole and not self._rules):
            return match, obstacles
        if best := await self._choose(examined, self._rules):
            # The search put ids in the place of any `id` terms, so the nodes are priced again.
            priced = match if whole else (await self._examine(best.nodes)).match
            return self._totalled(replace(best, details=priced.details)), []
        if self._rules and (loose := await self._choose(examined, [])):
            best, obstacles = await self._blame(examined, loose)
            return replace(best, details=match.details), obstacles
        return match, await self._dead_ends(expected)

    async def _choose(self, examined: ExpectedFacts, rules: Sequence[Rule]) -> Match | None:
        """The cheapest match with the expected nodes, under these rules."""
        expected, given = examined.expected, examined.match
        query = _pinned(with_only(self._query, rules), expected)
        edges = EdgesDiffer() in rules
        if len(expected) < len(query.nodes):
            return await self._cheapest(query, edges=edges, per=self._options.per)
        # A search cannot be told to leave a node unmatched, so it gets only what is there.
        served = [n for n, link in enumerate(given.links) if link.state == "served"]
        found = await self._cheapest(_cut_down(query, expected, served), edges=edges)
        if found is None:
            return None
        chosen = dict(zip(served, found.links, strict=True))
        links = tuple(chosen.get(n, link) for n, link in enumerate(given.links))
        return replace(given, links=links, conditions=found.conditions)

    async def _blame(self, examined: ExpectedFacts, best: Match) -> tuple[Match, list[Obstacle]]:
        """Take on the rules in order, many at a time, and blame each that then leaves no match."""
        query = self._query
        held: list[Rule] = []
        blamed: list[tuple[Rule, bool]] = []
        waiting = [self._rules]
        while waiting:
            some = waiting.pop()
            if found := await self._choose(examined, [*held, *some]):
                best, held = found, [*held, *some]
            elif (half := len(some) // 2) > 0:
                waiting += some[half:], some[:half]
            elif some:
                blamed.append((some[0], bool(held and await self._choose(examined, some))))
        free = [node.name for node in query.nodes if node.name not in examined.expected]
        hard = [rule for rule in held if not isinstance(rule, Condition) or rule.required]
        obstacles = [
            obstacle_of(query, rule, hard if clashes else (), best, free)
            for rule, clashes in blamed
        ]
        failed = [unmet(query, rule, best) for rule, _ in blamed if isinstance(rule, Condition)]
        changed = Obstacle("no-completion", "the data or the peers changed meanwhile; ask again")
        return replace(best, conditions=(*best.conditions, *failed)), obstacles or [changed]

    def _totalled(self, match: Match) -> Match:
        costs = [node.cost for node in match.details.values()]
        costs += [*(link.cost for link in match.links), *(each.cost for each in match.conditions)]
        cost = round(math.fsum(costs), DECIMALS)
        return replace(match, cost=cost, score=math.exp(-cost / self._query.norm))

    async def _place_among_rows(
        self, returns: Returns, match: Match, listed: MatchResult | None
    ) -> Place:
        if place := over_limit(match, self._options.goal):
            return place
        if returns.limit is None:
            return Place("listed", None, "It is a match, so the rows take it in.")
        listed = listed or await self._search(self._query, self._options)
        uncut = replace(self._query, returns=replace(returns, limit=None))
        own = await self._search(_pinned(uncut, match.nodes), self._options)
        if "stopped" in (listed.status, own.status):
            return Place("undecided", None, "It is a match, but the search for rows was stopped.")
        return place_of_row(returns, own.rows or (), listed.rows or ())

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

    async def _cheapest(
        self, query: Query, *, edges: bool = False, per: str | None = None
    ) -> Match | None:
        # Read back, it is to the letter the query that the peers will read.
        query = parse_query(query_to_json(query))
        distinct: Distinct = "edges" if edges or query.is_cypher else "mappings"
        options = MatchOptions(k=1, distinct=distinct, per=per, show=self._options.show)
        if query.is_cypher:
            # `find_matches` would give rows, and not the match behind them.
            pattern = Pattern(query)
            job = Job(self._endpoint, MATCH, pattern.to_json(), self._control_left())
            result = await MatchOriginator(job, pattern, options, Listeners()).run()
            self._outcomes.append(result.outcome)
        else:
            result = await self._search(query, options)
        if result.status == "stopped":
            raise _StoppedError
        return next(iter(result.matches), None)

    async def _examine(self, expected: Expected) -> ExpectedFacts:
        query = terms_and_links(self._query)
        pattern = Pattern(query, shown=self._options.show)
        ids = [expected.get(node.name) for node in query.nodes]
        for link in query.links:
            via = await self._bridges(link, expected) if link.max_hops > 1 else ()
            ids += [*via, *[None] * (link.max_hops - 1 - len(via))]
        job = Job(self._endpoint, WHY_NOT, pattern.to_json(), self._control_left())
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
        return ExpectedFacts(self._query, expected, match, known, edges)

    async def _bridges(self, link: Link, expected: Expected) -> Sequence[str]:
        """The nodes inside the cheapest path that serves a link."""
        ends = [expected.get(self._query.nodes[end].name) for end in (link.source, link.target)]
        if None in ends:
            return ()
        pins = {str(number): name for number, name in enumerate(dict.fromkeys(ends))}
        alone = replace(link, source=0, target=len(pins) - 1)
        path = await self._cheapest(_pinned(Query(tuple(map(Node, pins)), (alone,)), pins))
        return path.links[0].via if path else ()

    async def _dead_ends(self, expected: Expected) -> list[Obstacle]:
        """No completion exists. Name the links that already fail alone, if some do."""
        query, found = with_only(self._query, ()), []
        outward = [
            (number, ends)
            for number, link in enumerate(query.links)
            if not link.absent and (link.required or not query.max_missing)
            for ends in [(query.nodes[link.source], query.nodes[link.target])]
            if (ends[0].name in expected) != (ends[1].name in expected)
        ]
        for number, ends in outward[:_LINKS_PROBED]:
            link = replace(query.links[number], source=0, target=1)
            alone = Query(ends, (link,), returns=query.returns)
            if not await self._cheapest(_pinned(alone, expected)):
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
        return replace(node, terms=(Term("id", Equals((name,)), required=True), *others))

    return replace(query, nodes=tuple(map(pin, query.nodes)))


def _cut_down(query: Query, expected: Expected, served: Sequence[int]) -> Query:
    """Only the matched nodes and these links, none of which may be missing."""
    document = query_to_json(replace(query, max_missing=0))
    links = document.get("links", [])
    nodes = {name: terms for name, terms in document["nodes"].items() if expected[name]}
    to_anything = [x for x in links[len(query.links) :] if {x["source"], x["target"]} & {*nodes}]
    links = [*(links[number] for number in served), *to_anything]
    return parse_query(document | {"nodes": nodes, "links": links})


def _missing_peer(peers: Sequence[str]) -> Obstacle:
    return Obstacle(
        "missing-peer", f"{', '.join(peers)} did not answer, and may hold what it lacks"
    )
