"""A peer inside an asyncio program."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, NoReturn, Self

from p2pmatch.api.arguments import as_path, as_shard, several
from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.startup import prepare_peer
from p2pmatch.errors import InputError


class Peer:
    """Serves a graph from `async with` until the block ends, and then leaves the network cleanly.

    `data` is anything that `Graph` takes, or None for an empty shard. The other arguments are the
    flags of `p2pmatch peer`. Port 0 picks a free port, and `address` then says which. With `state`
    the peer takes batches; its `data` must then be paths, so that it can notice their changing.
    """

    def __init__(
        self,
        data: Any,
        listen: str,
        *,
        name: str | None = None,
        join: Sequence[str] = (),
        advertise: str | None = None,
        key: Path | str | None = None,
        insecure: bool = False,
        state: Path | str | None = None,
        transient: bool = False,
        lan: bool = False,
    ) -> None:
        self._data, paths = data, []
        if state is not None and data is not None:
            self._data, paths = None, list(data) if isinstance(data, list | tuple) else [data]
            if not all(isinstance(path, str | Path) for path in paths):
                raise InputError("with state, data must be paths; give other data with add()")
        self._settings = PeerSettings(
            listen,
            name=name,
            join=several(join),
            advertise=advertise,
            key=as_path(key),
            insecure=insecure,
            data=list(map(Path, paths)),
            state=as_path(state),
            transient=transient,
            lan=lan,
        )

    @property
    def name(self) -> str:
        return self._peer.name

    @property
    def address(self) -> str:
        """Where others reach this peer."""
        return self._peer.address

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            self._peer = await asyncio.to_thread(stack.enter_context, prepare_peer(self._settings))
            if self._data is not None:
                self._peer.shard = await asyncio.to_thread(as_shard, self._data, for_peer=True)
            await stack.enter_async_context(self._peer)
            self._running = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._running.aclose()

    async def wait_for_peers(self, *names: str) -> None:
        """Return once this peer knows all of these to be alive, and so would include them."""
        node = self._peer.endpoint
        while not set(names) <= {m.name for m in node.members() if m.state == "alive"}:
            await asyncio.sleep(0.05)

    async def serve_forever(self) -> NoReturn:
        """Raises if the peer cannot go on, as when another has its name."""
        await self._peer.serve_forever()
