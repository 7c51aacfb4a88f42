"""A query of a scenario: how it is asked, what is expected of it, and how it is judged."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MOST_LISTED, MatchOptions, MatchResult
from p2pmatch.query.checks import Place, QueryError, as_count, as_number, as_record, as_text
from p2pmatch.query.document import parse_query
from p2pmatch.query.limits import MAX_BYTES
from p2pmatch.query.loading import load_query
from p2pmatch.query.model import Query
from p2pmatch.scenario import values
from p2pmatch.scenario.keys import ExpectKeys, QueryKeys, Verdict, keys_of
from p2pmatch.scenario.report import Check, QueryReport
from p2pmatch.scenario.setting import LARGEST_SEED, Data, Setting, placed
from p2pmatch.scenario.timeline import Moment
from p2pmatch.scenario.values import LONGEST_TEXT, optional

_DIGITS = 6
"""Costs that agree to this many decimals are equal."""


@dataclass
class Observation:
    """Times count from `began`, so they include joining the network."""

    began: float
    first: float | None = None
    seconds: float | None = None
    result: MatchResult | None = None
    error: str | None = None
    hung: bool = False
    late: tuple[str, ...] = ()
    """Events that were meant to happen during the query, but found it over."""
    joined: tuple[str, ...] = ()
    """The peers that had certainly joined when it began."""

    @property
    def status(self) -> str:
        return self.result.status if self.result else "hung" if self.hung else "failed"


class ScenarioQuery:
    def __init__(self, table: Any, setting: Setting, earlier: Sequence[str]) -> None:
        self.place = place = ("query", len(earlier))
        as_record(table, place, keys_of(QueryKeys))
        name = optional(table, place, "name", as_text, LONGEST_TEXT)
        self.name = name or f"query-{len(earlier) + 1}"
        if self.name in earlier:
            raise QueryError((*place, "name"), "an earlier query has this name")
        self.moment = Moment.read(table, place)
        if anchor := self.moment.anchor:
            values.as_choice(anchor[1], (*place, anchor[0]), earlier, "earlier query")
        elif earlier and "at" not in table:
            self.moment = Moment(("after", earlier[-1]))
        self._pattern = _read_pattern(table.get("pattern"), (*place, "pattern"), setting)
        self.via = optional(table, place, "via", values.as_choices, setting.peers, "peer")
        self.options = MatchOptions(
            optional(table, place, "k", as_count, 1, MOST_LISTED) or MatchOptions.k,
            max_cost=optional(table, place, "max_cost", as_number, 0),
            max_missing=optional(table, place, "max_missing", as_count, 0, MOST_LISTED),
        )
        self.timeout = optional(table, place, "timeout", values.as_span)
        self.patience = optional(table, place, "patience", values.as_span)
        self._expected = _read_expected(table.get("expect", {}), (*place, "expect"), setting.peers)

    def pattern(self, data: Data) -> Query:
        pattern = self._pattern
        return parse_query(data.patterns[pattern]) if isinstance(pattern, str) else pattern

    async def judge(self, seen: Observation, data: Data) -> QueryReport:
        result, recall, checks = seen.result, None, []
        if result:
            undisturbed = await self._best_costs(data, list(data.shards))
            shared = Counter(_costs(result)) & Counter(undisturbed)
            recall = shared.total() / len(undisturbed) if undisturbed else 1.0
            # A proof speaks for every peer, whatever the result says of who answered.
            claimed = [*result.peers.answered, *(seen.joined if result.status == "proven" else ())]
            checks.append(self._truth(result, await self._best_costs(data, claimed)))
        checks += self._compare(seen, recall)
        checks += [Check(words, "during the query", "after it", False) for words in seen.late]
        times = seen.began, seen.first, seen.seconds
        return QueryReport(
            self.name, seen.status, *times, recall, tuple(checks), result, seen.error
        )

    async def _best_costs(self, data: Data, peers: Sequence[str]) -> list[float]:
        """What one process finds in these peers' data."""
        shards = dict.fromkeys(data.shards[peer] for peer in peers)
        union = Shard(tuple(segment for shard in shards for segment in shard.segments))
        async with local_endpoint(union) as endpoint:
            return _costs(await find_matches(endpoint, self.pattern(data), self.options, Control()))

    def _truth(self, result: MatchResult, best: list[float]) -> Check:
        """Whatever is expected, the claim that the status makes must hold."""
        floor = math.inf if result.floor is None else round(result.floor, _DIGITS)
        listed = _costs(result)
        wrong = Counter(cost for cost in best if cost < floor) - Counter(listed)
        if result.status != "stopped":
            wrong += Counter(listed) - Counter(best)
        got = f"differs at cost {min(wrong):g}" if wrong else "the same"
        data = "all the data" if result.status == "proven" else "the data that answered"
        return Check("truth", f"what one process finds in {data}", got, not wrong)

    def _compare(self, seen: Observation, recall: float | None) -> Iterator[Check]:
        result, status = seen.result, seen.status
        measured = {
            "missing": result and sorted(result.peers.missing),
            "matches": result and len(result.matches),
            "recall": recall,
            "first_within": seen.first,
            "within": seen.seconds,
            "max_bytes": result and result.stats.bytes,
        }
        for key, wanted in self._expected.items():
            got = measured.get(key)
            if key == "status":
                yield Check(key, " or ".join(wanted), status, status in wanted)
            elif key in ("missing", "matches"):
                yield Check(key, wanted, got, got == wanted)
            else:
                holds = got is not None and (got >= wanted if key == "recall" else got <= wanted)
                yield Check(key, wanted, got, holds)


def _costs(result: MatchResult) -> list[float]:
    return [round(match.cost, _DIGITS) for match in result.matches]


def _read_pattern(value: Any, place: Place, setting: Setting) -> Query | str:
    """A planted pattern stays a name until the data is made."""
    if isinstance(value, Mapping):
        return placed(place, lambda: parse_query(value))
    if value is None and not setting.patterns:
        raise QueryError(place, "is needed, since the data has no planted pattern")
    text = setting.patterns[0] if value is None else as_text(value, place, MAX_BYTES)
    if text.startswith("pattern-") and text[8:].isdigit():
        return values.as_choice(text, place, setting.patterns, "planted pattern")
    is_file = text.strip() and "(" not in text and "{" not in text
    return placed(place, lambda: load_query(str(setting.folder / text) if is_file else text))


def _read_expected(value: Any, place: Place, peers: Sequence[str]) -> dict[str, Any]:
    expected: dict[str, Any] = {"status": ["proven"]}
    for key, wanted in as_record(value, place, keys_of(ExpectKeys)).items():
        at = (*place, key)
        if key == "status":
            expected[key] = values.as_choices(wanted, at, get_args(Verdict), "status")
        elif key == "missing":
            expected[key] = (
                [] if wanted in ([], ()) else sorted(values.as_choices(wanted, at, peers, "peer"))
            )
        elif key in ("matches", "max_bytes"):
            expected[key] = as_count(wanted, at, 0, LARGEST_SEED)
        else:
            expected[key] = (values.as_share if key == "recall" else values.as_span)(wanted, at)
    return expected
