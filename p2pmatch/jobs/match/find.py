"""Where a `match` starts: choose the method, open the job, and run it."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from typing import Protocol

from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.shapes import shapes_of
from p2pmatch.jobs.match.delegation import DelegatedMatch, should_delegate
from p2pmatch.jobs.match.messages import DIVIDED_MATCH, MATCH, UNPROVEN_MATCH
from p2pmatch.jobs.match.model import Listeners, MatchOptions, MatchResult, Progress
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.jobs.match.preview import Preview
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.document import query_to_json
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
    if options.max_missing is not None:
        query = replace(query, max_missing=options.max_missing)
    pattern = Pattern(query)
    shapes_of(pattern)  # Refuses too many before any peer is troubled.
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
    if not options.proves:
        from p2pmatch.jobs.match.methods.originator import UnprovenOriginator, check_served

        check_served(query, options)
        kind, method = UNPROVEN_MATCH, UnprovenOriginator
    document, pattern = query_to_json(query), Pattern(query)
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
