"""Asking a shard, whichever of its replicas answers."""

from collections.abc import Sequence

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.messages import ASK, CLOSED, OPEN, Ask, JobSpec, Metered, Opened, ReplicaSet
from p2pmatch.network.endpoint import Endpoint, Meter, RefusedError, UnreachableError
from p2pmatch.network.messages import Operation, Q, R, to_plain

_MOST_OPENINGS = 5
"""Over a path so bad that the lease ends before each ask arrives, trying would never end."""


class ShardLostError(NetworkError):
    """No peer that holds this shard answers any more."""

    def __init__(self, shard: int, peers: Sequence[str]) -> None:
        super().__init__(f"no answer from {', '.join(peers)}")
        self.shard = shard


class ShardClient:
    """The shards of one job, numbered. Originators and peers both ask through one.

    A reply always comes from the data that the job opened on. A peer that has restarted with other
    data counts as silent, and a silent peer is not asked again.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        spec: JobSpec,
        shards: Sequence[ReplicaSet],
        meter: Meter | None = None,
    ) -> None:
        self.endpoint, self.spec, self.shards = endpoint, spec, list(shards)
        self.meter = meter or Meter()
        self.silent: set[str] = set()
        self._trace = endpoint.traces.of(spec.id, spec.kind, spec.arguments)

    def answering(self, shard: int) -> list[str]:
        """The shard's replicas that have not fallen silent."""
        return [peer for peer in self.shards[shard].peers if peer not in self.silent]

    async def ask(self, shard: int, operation: Operation[Q, R], request: Q) -> R:
        """The reply of the shard's worker; a replica stands in for a silent peer."""
        peers = self.shards[shard].peers
        for peer in sorted(peers, key=lambda name: name != self.endpoint.name):
            if peer not in self.silent:
                try:
                    return await self.ask_peer(shard, peer, operation, request)
                except UnreachableError:
                    continue
        raise ShardLostError(shard, peers)

    async def ask_peer(self, shard: int, peer: str, operation: Operation[Q, R], request: Q) -> R:
        """Ask one replica, opening the job again if that peer has restarted."""
        check = self.shards[shard].check
        ask = Ask(self.spec.id, check, operation.code, to_plain(request))
        try:
            for _ in range(_MOST_OPENINGS):
                try:
                    with self._trace.span(peer, operation.name, ask.request, asking=True):
                        return operation.read_reply(await self.send(peer, ASK, ask))
                except RefusedError as refusal:
                    if refusal.code != CLOSED:
                        raise
                if not (await self.open_on(peer)).digest.startswith(check):
                    raise UnreachableError(f"{peer} restarted with other data")
            raise UnreachableError(f"{peer} keeps losing the job")
        except UnreachableError:
            self.silent.add(peer)
            raise

    async def open_on(self, peer: str) -> Opened:
        with self._trace.span(peer, OPEN.name, None, asking=True):
            return await self.send(peer, OPEN, self.spec)

    async def send(self, peer: str, operation: Operation[Q, R], request: Q) -> R:
        patience = self.spec.patience
        return await operation.send(
            self.endpoint, peer, request, patience=patience, meter=self.meter
        )

    def account(self, reply: Metered[R]) -> R:
        """Count a peer's traffic as the job's, and return what else it said."""
        self.meter.bytes += reply.bytes
        self.meter.messages += reply.messages
        return reply.value
