"""Random Cypher over random splits, judged by DuckDB."""

import random

import pytest

from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.text import parse_text
from p2pmatch.sim import Network, simulate
from tests.match.cases import Case, split
from tests.match.running import match_here, match_on_peers
from tests.match.test_against_reference import UNRULY, ration, shrink_blocks
from tests.match.test_borders import STALENESS, plans, regional, with_stale_borders  # noqa: F401
from tests.query.cypher import cypher_case


def drawn(seed, monkeypatch):
    asked, rng = cypher_case(seed), random.Random(seed)
    if rng.random() < 0.5:
        monkeypatch.setattr("p2pmatch.jobs.match.algorithm.join.choosing._SORTING_PAYS", -1)
        monkeypatch.setattr("p2pmatch.jobs.match.tabulator._KEYS_A_REQUEST", 2)
        shrink_blocks(monkeypatch)
        ration(monkeypatch)
    if rng.random() < 0.35:
        monkeypatch.setattr("p2pmatch.jobs.match.mirroring._NEVER_UNDER", rng.choice([0, 0, 100]))
    if rng.random() < 0.25:
        monkeypatch.setattr("p2pmatch.jobs.match.tabulator._BYTES_A_CELL", 1 << 40)
    return asked, Case(split(rng, asked.rows, asked.edges, rng.randint(2, 4)), {}, None)


def judge(asked, result):
    assert result.status == "proven"
    asked.check(result.to_json()["rows"])


@pytest.mark.parametrize("seed", range(80))
def test_in_one_process(seed, monkeypatch):
    asked, case = drawn(seed, monkeypatch)
    judge(asked, match_here(case.whole(), parse_text(asked.text)))


@pytest.mark.parametrize("seed", range(1000, 1040))
def test_with_messages_delayed_repeated_and_reordered(seed, monkeypatch):
    asked, case = drawn(seed, monkeypatch)
    query = parse_text(asked.text)
    judge(asked, match_on_peers(case.shards(), query, seed=seed, conditions=UNRULY))


@pytest.mark.parametrize("seed", range(2000, 2030))
def test_with_returned_attributes_read_from_mirrors(seed, monkeypatch):
    asked, case = drawn(seed, monkeypatch)
    for name in ("_NEVER_UNDER", "_SHARE", "_PATIENT_SHARE", "_SCATTERED_ROWS_SHARE"):
        monkeypatch.setattr(f"p2pmatch.jobs.match.mirroring.{name}", 0)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.mirror._MARKS_A_CODE", -(seed % 2))
    judge(asked, match_on_peers(case.shards(), parse_text(asked.text), seed=seed))


@pytest.mark.usefixtures("plans")
@pytest.mark.parametrize("seed", range(3000, 3042))
def test_at_home_with_stale_borders(seed, monkeypatch):
    (asked, case), rng = drawn(seed, monkeypatch), random.Random(-seed)

    async def main():
        async with Network(seed) as network:
            staleness = STALENESS[seed % len(STALENESS)]
            await with_stale_borders(network, regional(case, rng), staleness, rng)
            endpoint = await network.originator()
            return await find_matches(endpoint, parse_text(asked.text), MatchOptions(), Control())

    judge(asked, simulate(main()))
