"""Two questions about a peer's set-up: which keys it holds, and whom it reaches at an address."""

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import gather
from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.messages import Message, Operation
from p2pmatch.network.node import JOIN_PATIENCE, Node
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.transport import ZmqTransport


class _DialBack(Message, frozen=True):
    address: str
    patience: float


_KEYS = Operation[None, list[str]]("keys")
_DIAL_BACK = Operation[_DialBack, tuple[str | None, str | None]]("dial-back")
"""The reply is who answered, or else why nobody did."""


def serve_checks(node: Node, transport: ZmqTransport) -> None:
    async def on_keys(_: None) -> list[str]:
        return [key.fingerprint for key in transport.keys]

    async def on_dial_back(asked: _DialBack) -> tuple[str | None, str | None]:
        address = str(Address.parse(asked.address))
        try:
            return await name_at(node, address, min(asked.patience, JOIN_PATIENCE)), None
        except NetworkError as error:
            return None, str(error)

    _KEYS.serve(node, on_keys)
    _DIAL_BACK.serve(node, on_dial_back)


async def name_at(node: Node, address: str, patience: float) -> str:
    """Who answers there, on a new link and without relays."""
    name, _ = await node.sessions.ask_at(address, _KEYS, None, patience)
    return name


async def dial_back(node: Node, peer: str, address: str, patience: float) -> str:
    """Who answers when `peer` dials the address. `UnreachableError` has its reason if none does."""
    name, reason = await _DIAL_BACK.send(
        node, peer, _DialBack(address, patience), patience=patience
    )
    if name is None:
        raise UnreachableError(reason)
    return name


async def keys_held(node: Node, patience: float) -> dict[str, list[str] | None]:
    """The fingerprints of each peer's keys, or None if it is silent. Leavers are omitted."""

    async def ask(peer: str) -> list[str] | None:
        try:
            return await _KEYS.send(node, peer, None, patience=patience)
        except NetworkError:
            return None

    names = [member.name for member in node.members() if member.state != "left"]
    return dict(zip(names, await gather(map(ask, names)), strict=True))
