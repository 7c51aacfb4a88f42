"""Where a `match` starts: choose the method, open the job, and run it."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from functools import partial
from typing import Protocol

from p2pmatch.errors import InputError
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.shapes import shapes_of
from p2pmatch.jobs.match.cypher import CypherOriginator
from p2pmatch.jobs.match.delegation import DelegatedMatch, should_delegate
from p2pmatch.jobs.match.messages import DIVIDED_MATCH, MATCH, UNPROVEN_MATCH
from p2pmatch.jobs.match.model import Listeners, MatchOptions, MatchResult, Progress
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.jobs.match.preview import Preview
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.checks import suggest
from p2pmatch.query.expressions import Output, Returns
from p2pmatch.query.model import Query


class MatchObserver(Protocol):
    def attend(
        self, originator: MatchOriginator, query: Query, options: MatchOptions
    ) -> AbstractAsyncContextManager[None]:
        """Entered and left while the job is open."""


async def find_matches(
    endpoint: Endpoint,
    query: Query,
    options: MatchOptions,
    control: Control,
    on_progress: Callable[[Progress], None] | None = None,
    on_result: Callable[[MatchResult], None] | None = None,
    observer: MatchObserver | None = None,
    *,
    delegate: bool = True,
    every_list: bool = True,
) -> MatchResult:
    """The best matches of a query. `on_result` gets each better list meanwhile, as `stopped`."""
    query = options.applied_to(query)
    pattern = pattern_of(query, options)
    shapes_of(pattern)  # Refuses too many before any peer is troubled.
    if query.returns:
        asked = _for_cypher(query.returns, options)
        search = partial(
            originate,
            endpoint,
            control=control,
            listeners=Listeners(on_progress),
            observer=observer,
        )
        if options.count:
            return await _count_rows(query, query.returns, asked, search)
        return await search(query, asked)
    listeners = Listeners(on_progress, on_result, every_list=every_list)
    delegate &= not (observer or control.stop.is_set())
    if not (delegate and should_delegate(endpoint, options)):
        return await originate(endpoint, query, options, control, listeners, observer)
    delegated = DelegatedMatch(endpoint, pattern, control, listeners)
    if result := await delegated.run(options.goal):
        return result
    result = await originate(endpoint, query, options, delegated.control_left(), listeners)
    if result.status == "stopped" and not result.matches and delegated.latest:
        return delegated.latest
    return result


async def originate(
    endpoint: Endpoint,
    query: Query,
    options: MatchOptions,
    control: Control,
    listeners: Listeners,
    observer: MatchObserver | None = None,
) -> MatchResult:
    """Open the job from this node, and run it."""
    kind, method = DIVIDED_MATCH if options.divide else MATCH, MatchOriginator
    if query.is_cypher:
        method = CypherOriginator
    if not options.proves:
        from p2pmatch.jobs.match.methods.originator import UnprovenOriginator, check_served

        check_served(query, options)
        kind, method = UNPROVEN_MATCH, UnprovenOriginator
    pattern = pattern_of(query, options)
    document = pattern.to_json()
    job = Job(endpoint, kind, document, control, observed=bool(observer))

    async def search_some(control: Control, listeners: Listeners) -> MatchResult:
        part = Job(endpoint, kind, document, control)
        part.meter = job.meter
        return await method(part, pattern, options, listeners).run()

    preview = Preview(search_some, listeners)
    job.preview = preview.run if listeners.on_result else None
    originator = method(job, pattern, options, preview.listeners)
    attending = observer.attend(originator, query, options) if observer else None
    return preview.final(await originator.run(attending))


def check_options(query: Query, options: MatchOptions) -> None:
    """Refuse what `find_matches` would, without a search."""
    pattern_of(query, options)
    if query.returns:
        _for_cypher(query.returns, options)


def pattern_of(query: Query, options: MatchOptions) -> Pattern:
    """`query` has had the options applied to it."""
    names = [node.name for node in query.nodes]
    if options.per is not None and options.per not in names:
        raise InputError(
            f"--per: the query has no node {options.per!r}; {suggest(options.per, names)}"
        )
    per = None if options.per is None else names.index(options.per)
    return Pattern(query, every_edge=options.distinct == "edges", per=per, shown=options.show)


def _for_cypher(returns: Returns, options: MatchOptions) -> MatchOptions:
    """The first rows of a plain list are the cheapest matches. Any other rows need all counted."""
    unfit = {
        "--max-missing": (options.max_missing, "every link of a MATCH is required"),
        "-k": (options.k not in (None, MatchOptions.k), "write LIMIT"),
        "--distinct": (options.distinct not in ("sets", "edges"), "write RETURN DISTINCT"),
        "--per": (options.per is not None, "group by that node in RETURN"),
        "--show": (options.show, "name the attribute in RETURN"),
        "--push, --active or --decoder": (not options.proves, "rows need the proven search"),
    }
    for flag, (given, advice) in unfit.items():
        if given:
            raise InputError(f"{flag} does not go with RETURN: {advice}")
    ranks = returns.limit is not None and not (returns.is_grouped or returns.order)
    return replace(options, k=max(returns.limit or 1, 1), distinct="edges", count=not ranks)


async def _count_rows(
    query: Query,
    returns: Returns,
    options: MatchOptions,
    search: Callable[[Query, MatchOptions], Awaitable[MatchResult]],
) -> MatchResult:
    if returns.is_grouped or not options.count:
        result = await search(query, options)
        return replace(result, count=len(result.rows or ()), rows=None)
    total = Returns(("count(*)",), (Output(None, "count"),))
    result = await search(replace(query, returns=total), options)
    count = result.rows[0][0] if result.rows else 0
    limit = count if returns.limit is None else returns.limit
    return replace(result, count=min(count, limit), rows=None)
