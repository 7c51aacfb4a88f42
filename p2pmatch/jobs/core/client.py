"""Asking a shard, whichever of its replicas answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.host import Charter
from p2pmatch.network.endpoint import Endpoint, Meter, RefusedError, UnreachableError
from p2pmatch.network.traces import OPEN

_CHECK_BYTES = 4
_MOST_OPENINGS = 5
"""Over a path so bad that the lease ends before each ask arrives, trying would never end."""


class ShardLostError(NetworkError):
    """No peer that holds this shard answers any more."""

    def __init__(self, shard: int, peers: Sequence[str]) -> None:
        super().__init__(f"no answer from {', '.join(peers)}")
        self.shard = shard


@dataclass(frozen=True)
class Holding:
    """One distinct shard, and the peers that hold it."""

    check: bytes
    """The start of its digest: enough to notice that a restarted peer holds something else."""
    peers: tuple[str, ...]

    @classmethod
    def of(cls, digest: bytes, peers: Sequence[str]) -> "Holding":
        return cls(digest[:_CHECK_BYTES], tuple(peers))


class Roster:
    """The shards of one job, numbered. Originators and peers both ask through one."""

    def __init__(self, endpoint: Endpoint, charter: Charter, shards: Sequence[Holding]) -> None:
        self.endpoint, self.charter, self.shards = endpoint, charter, list(shards)
        self.meter = Meter()
        self.silent: set[str] = set()
        self._diary = endpoint.journal.diary(charter.id, charter.kind, charter.spec)

    def pack(self) -> Any:
        return [[holding.check, list(holding.peers)] for holding in self.shards]

    @classmethod
    def unpack(cls, endpoint: Endpoint, charter: Charter, packed: Any) -> "Roster":
        return cls(endpoint, charter, [Holding(check, tuple(peers)) for check, peers in packed])

    async def ask(self, shard: int, operation: Any, body: Any) -> Any:
        """The reply of the shard's `Worker.handle`; a replica stands in for a silent peer."""
        peers = self.shards[shard].peers
        for peer in sorted(peers, key=lambda name: name != self.endpoint.name):
            if peer not in self.silent:
                try:
                    return await self.ask_peer(shard, peer, operation, body)
                except UnreachableError:
                    continue
        raise ShardLostError(shard, peers)

    async def ask_peer(self, shard: int, peer: str, operation: Any, body: Any) -> Any:
        """Ask one replica, opening the job again if that peer has restarted."""
        check = self.shards[shard].check
        ask = [self.charter.id, check, operation, body]
        try:
            for _ in range(_MOST_OPENINGS):
                try:
                    with self._diary.span(peer, operation, body, asking=True):
                        return await self.request(peer, "ask", ask)
                except RefusedError as refusal:
                    if refusal.code != "closed":
                        raise
                digest, _ = await self.open_on(peer)
                if not digest.startswith(check):
                    raise UnreachableError(f"{peer} restarted with other data")
            raise UnreachableError(f"{peer} keeps losing the job")
        except UnreachableError:
            self.silent.add(peer)
            raise

    async def open_on(self, peer: str) -> tuple[bytes, Any]:
        job = self.charter
        charter = [job.id, job.kind, job.spec, job.patience] + [True] * job.observed
        with self._diary.span(peer, OPEN, None, asking=True):
            digest, opening = await self.request(peer, "open", charter)
        return digest, opening

    async def request(self, peer: str, kind: str, body: Any) -> Any:
        patience = self.charter.patience
        return await self.endpoint.request(peer, kind, body, patience=patience, meter=self.meter)
