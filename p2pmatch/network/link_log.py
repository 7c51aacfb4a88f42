"""What a node remembers of its links and of its own suspicions, for whoever asks later."""

import asyncio
from collections import deque
from dataclasses import dataclass
from typing import Literal, TypeAlias

IncidentKind: TypeAlias = Literal["retry", "silence", "relay", "link-lost", "late"]
"""A frame was sent again; a ping went unanswered; a route through others was taken up; a link
broke; a frame came after its copy."""

_INCIDENTS = 1024
_FINDINGS = 128


@dataclass(slots=True)
class Traffic:
    sent: int = 0
    received: int = 0
    retries: int = 0


class LinkLog:
    def __init__(self) -> None:
        self._clock = asyncio.get_running_loop().time
        self.traffic = Traffic()
        self.incidents: deque[tuple[float, str, IncidentKind]] = deque(maxlen=_INCIDENTS)
        self.findings: deque[tuple[float, str, str]] = deque(maxlen=_FINDINGS)
        """When this node itself found a peer suspect or dead, and when that peer came back."""
        self._doubted: set[str] = set()

    def note(self, other: str, kind: IncidentKind) -> None:
        self.incidents.append((self._clock(), other, kind))

    def doubt(self, peer: str, state: str) -> None:
        self._doubted.add(peer)
        self.findings.append((self._clock(), peer, state))

    def clear(self, peer: str) -> None:
        if peer in self._doubted:
            self._doubted.remove(peer)
            self.findings.append((self._clock(), peer, "alive"))
