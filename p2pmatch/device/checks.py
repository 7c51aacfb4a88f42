"""Two questions about a peer's set-up: which keys it holds, and whom it reaches at an address."""

from typing import Any

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import gather
from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.node import JOIN_PATIENCE, Node
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.transport import ZmqTransport

_KEYS = "keys"
_DIAL_BACK = "dial-back"


def serve_checks(node: Node, transport: ZmqTransport) -> None:
    async def on_keys(_: Any) -> list[str]:
        return [key.fingerprint for key in transport.keys]

    async def on_dial_back(body: Any) -> list[str | None]:
        address, patience = str(Address.parse(body[0])), min(float(body[1]), JOIN_PATIENCE)
        try:
            return [await name_at(node, address, patience), None]
        except NetworkError as error:
            return [None, str(error)]

    node.serve(_KEYS, on_keys)
    node.serve(_DIAL_BACK, on_dial_back)


async def name_at(node: Node, address: str, patience: float) -> str:
    """Who answers there, on a new link and without relays."""
    name, _ = await node.board.request_at(address, _KEYS, None, patience)
    return name


async def dial_back(node: Node, peer: str, address: str, patience: float) -> str:
    """Who answers when `peer` dials the address. `UnreachableError` has its reason if none does."""
    match await node.request(peer, _DIAL_BACK, [address, patience], patience=patience):
        case [str(name), None]:
            return name
        case [None, str(reason)]:
            raise UnreachableError(reason)
    raise NetworkError(f"{peer} gave a malformed answer")


async def keys_held(node: Node, patience: float) -> dict[str, Any]:
    """The fingerprints of each peer's keys, or None if it is silent. Leavers are omitted."""

    async def ask(peer: str) -> Any:
        try:
            return await node.request(peer, _KEYS, None, patience=patience)
        except NetworkError:
            return None

    names = [member.name for member in node.members() if member.state != "left"]
    return dict(zip(names, await gather(map(ask, names)), strict=True))
