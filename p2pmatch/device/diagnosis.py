"""Finds out why a peer cannot join, by trying each thing that joining takes."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from random import Random
from typing import Literal, TypeAlias

from p2pmatch.device.checks import dial_back, name_at, serve_checks
from p2pmatch.device.config import Values, make_settings
from p2pmatch.errors import InputError, NetworkError, P2PMatchError
from p2pmatch.graph.readers import source_files
from p2pmatch.jobs.core.job import gather
from p2pmatch.network.endpoint import Member, UnreachableError
from p2pmatch.network.logs import EventLog
from p2pmatch.network.node import PassingNode
from p2pmatch.network.transport import RejectedError
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.client import connect
from p2pmatch.network.zmq.dialling import security_at
from p2pmatch.network.zmq.keys import NetworkKey, is_private, read_key_file
from p2pmatch.network.zmq.transport import Binding, ZmqTransport
from p2pmatch.wording import counted

Verdict: TypeAlias = Literal["ok", "warning", "failed"]
_DIALS_AT_ONCE = 32
_NO_ADDRESS = (
    "this device has no address that {} covers, so no other can dial it; bring its network up, "
    "or on IPv6 give --listen [::]:PORT"
)
_FORWARD_ADVICE = "check --advertise, and any firewall or port forward on the way"


@dataclass(frozen=True)
class Finding:
    check: str
    """`data`, `key`, `address`, `version`, `listen`, `name`, `advertise` or `peers`."""
    verdict: Verdict
    detail: str


class Diagnosis:
    """Changes nothing, and enters no directory. Without `listen` it checks a user's access."""

    def __init__(self, values: Values, patience: float, report: Callable[[Finding], None]) -> None:
        self._values, self._patience, self._report = values, patience, report
        self._settings = make_settings(values) if "listen" in values else None
        self._seeds = list(dict.fromkeys(map(Address.parse, values.get("join", ()))))
        self._key_file: Path | None = values.get("key")
        self._keys: tuple[NetworkKey, ...] = ()
        self._running_at: Address | None = None
        if not self._seeds and not self._settings:
            raise InputError("give --join HOST:PORT, or a peer's --config FILE")

    async def run(self) -> None:
        self._check_data()
        if not self._check_key():
            return
        async with AsyncExitStack() as connections:
            tries = await gather(self._try_seed(seed, connections) for seed in self._seeds)
            node = next((node for node, _ in tries if node), None)
            for found in (found for _, findings in tries for found in findings):
                # One seed is enough to join through.
                spare = node and found.verdict == "failed"
                self._say(found.check, "warning" if spare else found.verdict, found.detail)
            own = await self._check_own_address(node)
            nodes = [node for node, _ in tries if node]
            # A running peer is asked too, since it may be on another side of a split.
            if self._running_at and (
                inside := (await self._try_seed(self._running_at, connections))[0]
            ):
                self._check_running(inside)
                nodes.append(inside)
            if nodes:
                self._check_split(nodes)
                await self._check_others(nodes[0], own)

    def _say(self, check: str, verdict: Verdict, detail: str) -> None:
        self._report(Finding(check, verdict, detail))

    def _check_data(self) -> None:
        if paths := self._values.get("data"):
            try:
                self._say("data", "ok", f"found {counted(len(source_files(paths)), 'file')}")
            except InputError as error:
                self._say("data", "failed", str(error))

    def _check_key(self) -> bool:
        try:
            self._keys = read_key_file(self._key_file)
        except InputError as error:
            self._say("key", "failed", str(error))
            return False
        if self._key_file:
            held = f"{self._key_file} holds {' and '.join(k.fingerprint for k in self._keys)}"
            if is_private(self._key_file):
                self._say("key", "ok", held)
            else:
                self._say("key", "warning", f"{held}, but others can read it; chmod 600 it")
        return True

    async def _try_seed(
        self, seed: Address, connections: AsyncExitStack
    ) -> tuple[PassingNode | None, list[Finding]]:
        connection = connect([str(seed)], key_file=self._key_file, timeout=self._patience)
        try:
            node = await connections.enter_async_context(connection)
        except RejectedError as error:
            check = "key" if str(error).startswith(("wrong key", "missing key")) else "version"
            return None, [Finding(check, "failed", str(error))]
        except NetworkError as error:
            reason = await _why_silent(seed, self._patience) or str(error)
            return None, [Finding("address", "failed", reason)]
        agreed = "key and version" if self._keys else "version, and no key"
        return node, [Finding("address", "ok", f"{node.entry} at {seed} has the same {agreed}")]

    async def _check_own_address(self, node: PassingNode | None) -> str | None:
        """Returns the name that the peer has or would have."""
        if not (settings := self._settings):
            return None
        try:
            may_expose = settings.insecure or bool(self._keys)
            binding = Binding(
                settings.listen, settings.advertise, self._seeds, may_expose=may_expose
            )
            async with self._stand_in(binding, settings.name) as (address, answering):
                name = answering if self._running_at else settings.name or address
                if binding.must_guess_host and Address.parse(address).is_loopback:
                    self._say("advertise", "failed", _NO_ADDRESS.format(binding.listen))
                elif node:
                    await self._check_name(node, name, address)
                    await self._check_dial_back(node, address, answering)
                elif not self._seeds:
                    self._say("advertise", "warning", f"give --join to have {address} dialled back")
        except P2PMatchError as error:
            self._say("listen", "failed", str(error))
            return settings.name
        return name

    @asynccontextmanager
    async def _stand_in(self, binding: Binding, name: str | None) -> AsyncIterator[tuple[str, str]]:
        """Listen in the peer's place, unless it runs. Gives the address, and who answers there."""
        transport = ZmqTransport(self._keys)
        substitute = PassingNode(transport, Random(), EventLog())
        serve_checks(substitute, transport)
        try:
            try:
                address, answering = await binding.open(transport), substitute.name
                self._say("listen", "ok", f"{binding.listen} is free")
            except NetworkError as error:
                address = str(await binding.advertised())
                answering = await self._occupant(substitute, binding.listen, error)
                # A name that was made from a guessed address outlasts that address.
                if answering != (name or address) and (name or not binding.must_guess_host):
                    raise NetworkError(f"{error}, by the peer {answering}") from error
                self._say("listen", "ok", f"{answering} is running on {binding.listen}")
                self._running_at = binding.listen.from_here
            yield address, answering
        finally:
            substitute.close()
            await transport.close()

    async def _occupant(self, node: PassingNode, listen: Address, refusal: NetworkError) -> str:
        if "in use" not in str(refusal):
            raise refusal
        try:
            return await name_at(node, str(listen.from_here), self._patience)
        except NetworkError:
            raise refusal from None

    async def _check_name(self, node: PassingNode, name: str, address: str) -> None:
        rival = next((m for m in node.members() if m.name == name and m.address != address), None)
        if rival and not await self._fault_of(node, rival):
            taken = f"a live peer at {rival.address} is already called {name!r}"
            self._say("name", "failed", f"{taken}; give this one another --name")
        else:
            self._say("name", "ok", f"no other live peer is called {name!r}")

    async def _check_dial_back(self, node: PassingNode, address: str, answering: str) -> None:
        others = (m.name for m in node.members() if m.state == "alive" and m.name != answering)
        dialler = next(others, None) if node.entry == answering else node.entry
        if dialler is None:
            self._say("advertise", "warning", f"there is no other peer to dial {address} back")
            return
        try:
            reached = await dial_back(node, dialler, address, self._patience)
        except NetworkError as error:
            self._say(
                "advertise", "failed", f"{dialler} cannot dial back ({error}); {_FORWARD_ADVICE}"
            )
            return
        if reached == answering:
            self._say("advertise", "ok", f"{dialler} dialled {address} and reached this device")
        else:
            astray = f"{dialler} dialled {address} and reached {reached} instead"
            self._say("advertise", "failed", f"{astray}; {_FORWARD_ADVICE}")

    def _check_running(self, inside: PassingNode) -> None:
        if any(member.holdings.lost for member in inside.members() if member.name == inside.entry):
            advice = "restart it with the right --state, or accept the loss with `p2pmatch forget`"
            self._say("data", "failed", f"{inside.entry} lacks data that it once had; {advice}")

    def _check_split(self, nodes: list[PassingNode]) -> None:
        for one, other in permutations(nodes, 2):
            if not any(m.name == other.entry and m.state == "alive" for m in one.members()):
                split = f"{one.entry} and {other.entry} both run, but are not in touch"
                self._say("peers", "failed", f"the network is split: {split}; {_FORWARD_ADVICE}")
                return

    async def _check_others(self, node: PassingNode, own: str | None) -> None:
        turns = asyncio.Semaphore(_DIALS_AT_ONCE)

        async def try_one(member: Member) -> bool:
            async with turns:
                fault = await self._fault_of(node, member)
            if fault:
                listed = f"{member.name} is listed as {member.state} at {member.address}"
                self._say("peers", "warning", f"{listed}, but from here: {fault}")
            return not fault

        others = [m for m in node.members() if m.state != "left" and m.name != own]
        if reached := sum(await gather(map(try_one, others))):
            self._say("peers", "ok", f"{reached} of {len(others)} answer at their addresses")

    async def _fault_of(self, node: PassingNode, member: Member) -> str | None:
        try:
            name = await name_at(node, member.address, self._patience)
        except NetworkError as error:
            return str(error)
        return None if name == member.name else f"{name} answers there"


async def _why_silent(seed: Address, patience: float) -> str | None:
    """What stands in the way below the protocol, if anything does."""
    try:
        places = await seed.resolve()
    except UnreachableError as error:
        return str(error)
    reasons = await gather(_why_closed(place, patience) for place in places)
    return None if None in reasons else "; ".join(map(str, reasons))


async def _why_closed(place: Address, patience: float) -> str | None:
    try:
        async with asyncio.timeout(patience):
            _, writer = await asyncio.open_connection(*place)
    except ConnectionRefusedError:
        return (
            f"nothing listens on {place}; is that peer running, and is its --listen this address?"
        )
    except TimeoutError:
        return f"{place} does not answer; the device is off, or a firewall drops the port"
    except OSError as error:
        return f"cannot connect to {place}: {error.strerror}"
    writer.close()
    with suppress(TimeoutError):
        async with asyncio.timeout(patience):
            if await security_at(place):
                return None
    return f"{place} is open, but it is another program, a frozen peer or a forward to nothing"
