"""Jobs whose workers keep state, so that no replica can stand in for one.

The originator picks one replica of each shard, and these *members* form a group for one *attempt*.
When a member falls silent or restarts, the originator forms a new group and begins again. Every
request names its attempt, and whatever belongs to an earlier one is refused.
"""

import asyncio
from abc import abstractmethod
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any, ClassVar

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.client import ShardClient, ShardLostError
from p2pmatch.jobs.core.job import Job, Opening, gather
from p2pmatch.jobs.core.messages import ReplicaSet
from p2pmatch.jobs.core.originator import Originator, Result
from p2pmatch.jobs.core.worker import Responder, Worker, answers
from p2pmatch.network.endpoint import RefusedError, T, Tasks, UnreachableError
from p2pmatch.network.messages import Message, Operation, Q, R, to_plain

RESET = "reset"
"""The code of a refusal that means: the state you ask about is gone, so begin again."""
# Each restart of a peer costs all the work so far, so one that keeps restarting ends the job.
_RESETS = 5


class Step(Operation[Q, R]):
    """An operation that the originator asks of a member. Members ask each other plain ones."""


class _JoinGroup(Message, frozen=True):
    attempt: int
    members: list[ReplicaSet]
    number: int


class _InAttempt(Message, frozen=True):
    attempt: int
    request: Any
    """Checked against the member's operation."""


class _StepReply(Message, frozen=True):
    bytes: int
    messages: int
    """All that the peer has sent to others, so that a reply nobody awaits loses no count."""
    silent: int | None
    """The member that could not be reached, if any."""
    reply: Any


_JOIN = Operation[_JoinGroup, _StepReply]("sit", 126)
_LEAVE = Operation[int, _StepReply]("halt", 127)


class GroupMember(Responder):
    """One peer's state in one attempt. Closing it ends its steps, which then reply `RESET`."""

    def __init__(self, worker: Worker, client: ShardClient, attempt: int, number: int) -> None:
        self.worker, self.endpoint = worker, worker.endpoint
        self.client, self.attempt, self.number = client, attempt, number
        self.tasks = Tasks()

    async def ask(self, member: int, operation: Operation[Q, R], request: Q) -> R:
        """Raises `ShardLostError` if that member is silent; a step need not catch it."""
        wrapped = Operation[_InAttempt, Any](operation.name, operation.code)
        reply = await self.client.ask(member, wrapped, _InAttempt(self.attempt, request))
        return operation.read_reply(reply)

    async def finish(self, task: asyncio.Future[T]) -> T:
        """The result of one of `tasks`, which goes on if the caller is cancelled."""
        await asyncio.wait([task])
        if task.cancelled():
            raise RefusedError(f"{self.endpoint.name} has left that attempt", RESET)
        return task.result()

    def require(self, needed: int, purpose: str = "for its part of the graph") -> None:
        """Refuse the job unless this many bytes are within the peer's limit."""
        if needed > (allowed := self.worker.host.limits.memory):
            raise RefusedError(
                f"{self.endpoint.name} needs {needed / 1e6:.1f} MB {purpose}, but "
                f"allows a job {allowed / 1e6:.1f} MB; raise its --max-query-memory"
            )

    def close(self) -> None:
        self.tasks.cancel()


class GroupWorker(Worker):
    """Hands the operations of `member_class` to the member of the latest attempt."""

    member_class: ClassVar[type[GroupMember]]
    _member: GroupMember | None = None
    _attempt = 0

    def operation(self, code: int) -> Operation[Any, Any]:
        known = self.member_class.operations
        return known[code][0] if code in known else super().operation(code)

    async def respond(self, operation: Operation[Any, Any], plain: object) -> object:
        if operation.code not in self.member_class.operations:
            return await super().respond(operation, plain)
        asked, member = Operation[_InAttempt, Any](operation.name).read_request(plain), self._member
        if member is None or asked.attempt != member.attempt:
            raise RefusedError(f"{self.endpoint.name} restarted during the job", RESET)
        replying = member.respond(operation, asked.request)
        try:
            if not isinstance(operation, Step):
                return await replying
            return to_plain(self._reply(await member.finish(member.tasks.start(replying))))
        except ShardLostError as loss:
            if not isinstance(operation, Step):
                raise RefusedError(f"{self.endpoint.name} had {loss}", RESET) from None
            return to_plain(self._reply(silent=loss.shard))

    def close(self) -> None:
        self._begin(self._attempt + 1)
        super().close()

    @answers(_JOIN)
    async def _join(self, join: _JoinGroup) -> _StepReply:
        if self._begin(join.attempt):
            client = self.client(join.members)
            self._member = self.member_class(self, client, join.attempt, join.number)
        return self._reply()

    @answers(_LEAVE)
    async def _leave(self, attempt: int) -> _StepReply:
        self._begin(attempt)
        return self._reply()

    def _reply(self, reply: object = None, silent: int | None = None) -> _StepReply:
        return _StepReply(self.meter.bytes, self.meter.messages, silent, reply)

    def _begin(self, attempt: int) -> bool:
        # Requests can overtake each other, and an old one must not undo a newer.
        if attempt <= self._attempt:
            return False
        if self._member:
            self._member.close()
        self._member, self._attempt = None, attempt
        return True


class WorkerGroup:
    """The originator's view of the members. They are numbered as `Job.live` lists their shards."""

    def __init__(self, job: Job[Any]) -> None:
        self._job = job
        self._attempt = 0
        self._members: list[tuple[int, str]] = []
        self._broken: list[tuple[str, str]] = []
        """A peer that could not be reached, and the member that said so."""
        self._cut_off: set[str] = set()
        self._reported: dict[str, tuple[int, int]] = {}

    @property
    def members(self) -> range:
        return range(len(self._members))

    async def run(self, work: Callable[[], Awaitable[None]]) -> None:
        """Form a group and do the work; begin again if a member falls silent or restarts."""
        resets = 0
        while True:
            try:
                await self._form()
                return await work() if self._members else None
            except UnreachableError:
                continue
            except RefusedError as refusal:
                resets += 1
                if refusal.code != RESET or resets > _RESETS:
                    raise

    async def ask(self, member: int, step: Step[Q, R], request: Q) -> R:
        wrapped = Operation[_InAttempt, _StepReply](step.name, step.code)
        return step.read_reply(await self._ask(member, wrapped, _InAttempt(self._attempt, request)))

    async def ask_each(self, members: Iterable[int], step: Step[Q, R], request: Q) -> list[R]:
        return await gather(self.ask(member, step, request) for member in members)

    async def dissolve(self) -> None:
        """End the members' work and learn what it sent, if they answer soon."""

        async def leave(member: int) -> None:
            with suppress(NetworkError):
                await self._ask(member, _LEAVE, self._attempt)

        self._attempt += 1
        await self._job.briefly([peer for _, peer in self._members], map(leave, self.members))

    async def _ask(self, member: int, operation: Operation[Q, _StepReply], request: Q) -> object:
        job, (shard, peer) = self._job, self._members[member]
        said = await job.ask_peer(shard, peer, operation, request)
        sent, messages = self._reported.get(peer, (0, 0))
        if said.bytes < sent:  # A peer that restarts counts from 0 again.
            sent = messages = 0
        job.meter.bytes += said.bytes - sent
        job.meter.messages += said.messages - messages
        self._reported[peer] = said.bytes, said.messages
        if said.silent is not None:
            unreachable = self._members[said.silent][1]
            self._broken.append((unreachable, peer))
            raise UnreachableError(f"{peer} cannot reach {unreachable}")
        return said.reply

    async def _form(self) -> None:
        """One replica of each shard, leaving out peers that are silent or cut off from others."""
        job = self._job
        job.silent -= self._cut_off
        self._cut_off = _culprits([link for link in self._broken if job.silent.isdisjoint(link)])
        job.silent |= self._cut_off
        job.lost = {shard for shard in range(len(job.shards)) if not job.answering(shard)}
        self._attempt += 1
        self._members = [(shard, job.answering(shard)[0]) for shard in job.live]
        chosen = [ReplicaSet(job.shards[shard].check, (peer,)) for shard, peer in self._members]
        await gather(
            self._ask(n, _JOIN, _JoinGroup(self._attempt, chosen, n)) for n in self.members
        )


class GroupOriginator(Originator[Opening, Result]):
    def __init__(self, job: Job[Opening]) -> None:
        super().__init__(job)
        self.group = WorkerGroup(job)

    @abstractmethod
    async def work(self) -> None:
        """One attempt, from its start, on a group that has just been formed."""

    async def attempt(self) -> None:
        await self.group.run(self.work)

    async def salvage(self, grace: float) -> None:
        await self.group.dissolve()


def _culprits(broken: list[tuple[str, str]]) -> set[str]:
    """Few peers to leave out so that no link is broken. A peer that reaches nobody blames all."""
    culprits = set()
    while broken:
        ((worst, _),) = Counter(peer for link in broken for peer in link).most_common(1)
        culprits.add(worst)
        broken = [link for link in broken if worst not in link]
    return culprits
