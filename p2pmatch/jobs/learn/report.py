"""A pattern as its user sees it: exact values from the peers' sums, and anomalies by name."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from p2pmatch.arrays import Floats, Ints, distinct
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.core.packing import pack_ascending, pack_keyed
from p2pmatch.jobs.learn import messages as wire
from p2pmatch.jobs.learn.algorithm.fitted import FittedPattern, TraitValues
from p2pmatch.jobs.learn.algorithm.local import Sums
from p2pmatch.jobs.learn.algorithm.parts import OUTLIER
from p2pmatch.jobs.learn.algorithm.queries import rounded_mean, to_query
from p2pmatch.jobs.learn.model import Anomaly, Difference, LearnedPattern
from p2pmatch.jobs.learn.remote_source import RemoteSource
from p2pmatch.query.model import Query
from p2pmatch.query.times import write_time

_NOTABLE, _MOST_DIFFERENCES = 3.0, 5


def sketch(fitted: FittedPattern, rough: Query | None) -> LearnedPattern:
    """The pattern as it stands, without anomalies."""
    query = to_query(fitted, rough)
    bits = round(fitted.gain / math.log(2), 1)
    missing = round(fitted.missing_share, 2)
    return LearnedPattern(query, fitted.instances, bits, fitted.share < 1, missing_share=missing)


async def measure(
    source: RemoteSource, fitted: FittedPattern, rough: Query | None, anomalies: int
) -> LearnedPattern:
    """The last M-step, on the peers (D-SPACE 3.4.3), and then the most deviant instances."""
    usual = [np.flatnonzero(each.squares() <= OUTLIER**2) for each in fitted.observed]
    sums = await _add_up(source, list(zip(fitted.observed, usual, strict=True)), fitted.weights)
    exact = replace(fitted, observed=tuple(map(_with_exact_trait, fitted.observed, sums)))
    pattern = sketch(exact, rough)
    listed = await _anomalies(source, fitted, exact, pattern.query, anomalies) if anomalies else ()
    return replace(pattern, anomalies=listed)


async def _add_up(
    source: RemoteSource, asked: Sequence[tuple[TraitValues, Ints]], weights: Floats
) -> list[Sums]:
    """Sums of a trait over some instances. One shard answers for each value, so it counts once."""
    totals = np.zeros((len(asked), 3))
    doubts = np.rint((1 - weights) * wire.WEIGHT_STEPS).astype(np.int64)

    async def ask(shard: int) -> None:
        numbers, items = [], []
        for number, (seen, rows) in enumerate(asked):
            rows = rows[(seen.origins[rows] == shard) & (seen.codes[rows] > 0)]
            if len(rows) and seen.field.kind != "word":
                rows = rows[seen.keys[rows].argsort()]
                tags = [] if seen.tags is None else [seen.tags[rows]]
                packed = pack_keyed(seen.keys[rows], doubts[rows], *tags)
                numbers.append(number)
                items.append(wire.AddUp(bool(tags), seen.trait.field, seen.trait.value, packed))
        if items:
            # Not in one statement, which would read the totals before other shards add theirs.
            replies = await source.ask(shard, wire.ADD_UP, items)
            totals[numbers] += replies

    await gather(map(ask, source.live))
    return [Sums(*row) for row in totals.tolist()]


def _with_exact_trait(seen: TraitValues, sums: Sums) -> TraitValues:
    trait = seen.trait
    if sums.weight > 1:
        offset = sums.first / sums.weight
        spread = math.sqrt(max(sums.second - sums.first * offset, 0) / (sums.weight - 1))
        # A value that never varies still needs a scale, and keeps the one its code gave it.
        spread = spread if spread > 1e-6 * trait.spread else trait.spread
        trait = trait._replace(value=trait.value + offset, spread=spread)
    return seen._replace(trait=trait)


async def _anomalies(
    source: RemoteSource, fitted: FittedPattern, exact: FittedPattern, query: Query, count: int
) -> tuple[Anomaly, ...]:
    overall, by_trait = fitted.deviations()
    worst = [int(at) for at in np.argsort(-overall, kind="stable")[:count] if overall[at] > 0]
    if not worst:
        return ()
    odd = [(row, trait) for row in worst for trait in _oddest(by_trait[row])]
    asked = [(fitted.observed[trait], np.array([row])) for row, trait in odd]
    values = await _add_up(source, asked, np.ones(len(overall)))
    ids = await _ids(source, distinct(fitted.keys[worst].ravel()))
    names = [node.name for node in query.nodes]
    places = [*names, *(f"{names[a]}->{names[b]}" for a, b in fitted.template.ends)]
    differences: dict[int, list[Difference]] = {row: [] for row in worst}
    for (row, trait), value in zip(odd, values, strict=True):
        seen, deviation = fitted.observed[trait], round(float(by_trait[row, trait]), 2)
        expected, found = _readings(seen, exact.observed[trait], row, value)
        differences[row].append(
            Difference(places[seen.part], seen.field.name, expected, found, deviation)
        )
    return tuple(
        Anomaly(
            {name: ids[key] for name, key in zip(names, fitted.keys[row].tolist(), strict=True)},
            round(float(overall[row]), 2),
            tuple(differences[row]),
        )
        for row in worst
    )


def _oddest(deviations: Floats) -> list[int]:
    order: list[int] = np.argsort(-deviations, kind="stable")[:_MOST_DIFFERENCES].tolist()
    return order[:1] + [trait for trait in order[1:] if deviations[trait] >= _NOTABLE]


def _readings(
    seen: TraitValues, exact: TraitValues, row: int, value: Sums
) -> tuple[str | float, str | float | None]:
    """What the pattern expects of one value, and what the instance has."""
    field, code = seen.field, int(seen.codes[row])
    if field.kind == "word":
        return field.words[int(seen.trait.value) - 1], field.words[max(code - 1, 0)] or None
    mean, found = rounded_mean(exact), seen.trait.value + value.first
    if field.kind == "time":
        return write_time(mean), write_time(round(found)) if value.weight else None
    return mean, float(f"{found:.12g}") if value.weight else None


async def _ids(source: RemoteSource, keys: Ints) -> dict[int, str]:
    replies = await source.ask_all(wire.NAME, pack_ascending(keys))
    pairs = (pair for reply in replies for pair in zip(keys.tolist(), reply, strict=True))
    return {key: name for key, name in pairs if name is not None}
