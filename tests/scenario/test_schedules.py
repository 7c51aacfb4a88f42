"""A hundred random fault schedules, and proof that their judge can fail."""

import pytest

from p2pmatch.device.settings import PeerSettings
from p2pmatch.jobs.core.coverage import Coverage
from p2pmatch.jobs.core.host import JobHost
from p2pmatch.jobs.match.algorithm.floors import Floors
from p2pmatch.jobs.match.pool import SearcherPool
from p2pmatch.network.directory import Directory, Health, Record
from p2pmatch.network.holdings import Holdings
from p2pmatch.network.joining import Joining
from tests.scenario.schedules import SHARING, Examiner


@pytest.mark.parametrize("first", range(0, 100, SHARING))
def test_no_false_match_false_proof_hang_or_leak(first):
    examiner = Examiner()
    for seed in range(first, first + SHARING):
        examiner.examine(seed)


def assert_caught(by, saying="", first=0):
    """Some schedule must fail, and in the check that is meant to see this fault."""
    examiner = Examiner()
    for seed in range(first, first + 300):
        try:
            examiner.examine(seed)
        except AssertionError:
            caught = pytest.ExceptionInfo.from_current()
            if any(entry.name == by for entry in caught.traceback) and saying in str(caught.value):
                return
    pytest.fail(f"{by} noticed nothing")


def test_a_floor_that_is_too_high_is_caught_as_a_false_proof(monkeypatch):
    excess = Floors._excess
    monkeypatch.setattr(Floors, "_excess", lambda *arguments: excess(*arguments) + 0.5)
    assert_caught(by="check_best")


def test_a_stopped_query_that_overstates_its_floor_is_caught(monkeypatch):
    floor = SearcherPool.floor.fget
    monkeypatch.setattr(SearcherPool, "floor", property(lambda crew: floor(crew) + 1))
    assert_caught(by="_check_floor")


def test_a_missing_peer_that_goes_unnamed_is_caught(monkeypatch):
    absences = Coverage.absences
    monkeypatch.setattr(Coverage, "absences", lambda *arguments: absences(*arguments)[:1])
    assert_caught(by="_check_names")


BROKEN_RULES = {
    "a peer that left is ignored": (
        Record,
        "belongs",
        property(lambda r: r.health < Health.LEFT),
        48,
    ),
    "any replica stands in": (PeerSettings, "shard_is_fixed", True, 49),
    "a folder has no identity": (Holdings, "covers", lambda *_: True, 19),
    "an island trusts its directory": (Joining, "unreached", lambda _: [], 21),
    "one directory is enough": (Directory, "roster", 0, 51),
}
"""Each with the seed at which to start looking."""


@pytest.mark.parametrize("rule", BROKEN_RULES)
def test_a_wrong_idea_of_who_counts_is_caught_as_a_false_proof(rule, monkeypatch):
    *patch, first = BROKEN_RULES[rule]
    monkeypatch.setattr(*patch)
    assert_caught(by="_check_names", saying="a false proof", first=first)


def test_a_lease_that_never_ends_is_caught(monkeypatch):
    expiry = JobHost._expiry

    def cancelled(*arguments):
        timer = expiry(*arguments)
        timer.cancel()
        return timer

    monkeypatch.setattr(JobHost, "_expiry", cancelled)
    assert_caught(by="check_nothing_is_left")
