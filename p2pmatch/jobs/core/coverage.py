"""Whose data a job must cover, and why it does not. docs/guarantees.md gives these rules."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from shlex import quote
from typing import Any, Literal, TypeAlias

from p2pmatch.jobs.core.messages import Opened
from p2pmatch.network.endpoint import Member, UnreachableError
from p2pmatch.network.holdings import Holdings
from p2pmatch.network.wire import VERSION

Reason: TypeAlias = Literal[
    "left", "dead", "silent", "refused", "version", "lost-data", "unreached", "unknown", "awaited"
]
_RETIRE = "or if it is gone for good, run `p2pmatch forget {name}`"
_WORDS: dict[Reason, tuple[str, str]] = {
    "left": ("was stopped", f"Start it, {_RETIRE}."),
    "dead": ("is down or cut off", f"Check the device and its link, {_RETIRE}."),
    "silent": ("did not answer", "Ask again, or wait longer with --patience."),
    "refused": ("is not running: its port refuses connections", f"Start it, {_RETIRE}."),
    "version": (
        f"speaks version {{about}} of the protocol, and this is version {VERSION}",
        "Upgrade the older one, and restart it.",
    ),
    "lost-data": (
        "came back without its state folder, or with an older copy, so its former data is missing",
        "Restart it with the right --state, or accept the loss with `p2pmatch forget {name}`.",
    ),
    "unreached": (
        "has not answered {about}, which therefore may not know the whole network",
        "Start it or mend the link, or correct the --join of {about}.",
    ),
    "unknown": ("is expected, but is not in the directory", "Start it, or correct --expect."),
    "awaited": ("has not answered yet", "Wait for it, or allow a longer --timeout."),
}


@dataclass(frozen=True)
class Absence:
    """Why a peer is missing."""

    name: str
    reason: Reason
    since: int | None
    """Seconds since 1970, by the clock of whoever noticed."""
    detail: str
    """The reason in words, to follow the name."""
    advice: str

    def to_json(self) -> dict[str, Any]:
        since = None if self.since is None else datetime.fromtimestamp(self.since, UTC)
        return vars(self) | {"since": since and since.strftime("%Y-%m-%dT%H:%M:%SZ")}


def _absence(name: str, reason: Reason, since: int, about: object = "") -> Absence:
    detail, advice = (text.format(name=quote(name), about=about) for text in _WORDS[reason])
    return Absence(name, reason, since or None, detail, advice)


@dataclass
class Coverage:
    """What a job has learnt of the peers. A peer is covered only on positive evidence."""

    began: int
    expected: Collection[str]
    members: dict[str, Member] = field(default_factory=dict)
    opened: dict[str, Opened] = field(default_factory=dict)
    holdings: dict[str, Holdings] = field(default_factory=dict)
    """From the peers themselves, where the directory may have described an earlier run."""
    failures: dict[str, UnreachableError] = field(default_factory=dict)
    """Of the peers that could not be opened."""

    def absences(self, answered: Collection[str], digests: Collection[bytes]) -> list[Absence]:
        """`digests` are of the shards that were searched to the end."""
        found = {absence.name: absence for absence in self._unreached()}
        for name in self.expected:
            if name not in self.members and name not in answered:
                found.setdefault(name, _absence(name, "unknown", 0))
        for name, member in self.members.items():
            if not (member.belongs or name in self.expected or not answered):
                continue
            own = self.holdings.get(name, member.holdings).inheriting(member.holdings)
            if name not in answered and not self._has_replica(member, digests):
                found[name] = self._why_silent(member, found.get(name))
            elif own.lost:
                found[name] = _absence(name, "lost-data", own.since or self.began)
        return [found[name] for name in sorted(found)]

    def replaced(self, digests: Collection[bytes]) -> list[str]:
        return [n for n, m in self.members.items() if m.belongs and self._has_replica(m, digests)]

    def _has_replica(self, member: Member, digests: Collection[bytes]) -> bool:
        if member.name in self.opened:
            return self.opened[member.name].digest in digests
        return member.fixed and member.summary.get("digest") in digests

    def _why_silent(self, member: Member, unreached: Absence | None) -> Absence:
        name, since = member.name, member.since or self.began
        failure = self.failures.get(name)
        if version := member.speaks or (failure and failure.speaks):
            return _absence(name, "version", since, version)
        if unreached and unreached.reason == "version":
            return unreached
        if member.state in ("left", "dead"):
            return _absence(name, "left" if member.state == "left" else "dead", member.since)
        if failure and failure.refused:
            return _absence(name, "refused", since)
        return _absence(name, "silent" if failure or name in self.opened else "awaited", since)

    def _unreached(self) -> Iterator[Absence]:
        for peer, opened in self.opened.items():
            others = [other for other in opened.unreached if other.name not in self.opened]
            # If the job reached one of them, it has compared the two directories itself.
            isolated = len(others) == len(opened.unreached)
            for name, since, version in others:
                if version:
                    yield _absence(name, "version", since, version)
                elif isolated:
                    yield _absence(name, "unreached", since, peer)


def merge_absences(*lists: Collection[Absence]) -> tuple[Absence, ...]:
    """For a result that rests on several jobs."""
    found: Mapping[str, Absence] = {absence.name: absence for each in lists for absence in each}
    return tuple(found[name] for name in sorted(found))
