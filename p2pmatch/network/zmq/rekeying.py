"""Keeps a transport under the keys that its key file holds now."""

import asyncio
from pathlib import Path
from typing import NoReturn

from p2pmatch.errors import InputError
from p2pmatch.network.logs import Complaints, Log
from p2pmatch.network.zmq.keys import read_key_file
from p2pmatch.network.zmq.transport import ZmqTransport

_POLL = 1.0


async def follow_key_file(path: Path, transport: ZmqTransport, log: Log) -> NoReturn:
    """A file that is missing or half copied changes nothing."""
    complaints = Complaints(log, "still using the key as it was")
    while True:
        await asyncio.sleep(_POLL)
        try:
            # A key that came through a pipe cannot be read twice.
            keys = read_key_file(path) if path.is_file() else transport.keys
        except (InputError, OSError) as error:
            complaints.about(error)
            continue
        complaints.clear()
        if keys != transport.keys:
            await transport.change_keys(keys)
            log.info("changed keys", keys=" ".join(key.fingerprint for key in keys))
