"""Looking up host names, so that one whose lookup hangs holds up no other, nor the exit.

The system's lookup cannot be cancelled. In a pool of threads, the lookups that nobody waits for any
more would fill the queue. So each name has a thread of its own, and never more than one.
"""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from threading import Lock, Thread

from p2pmatch.network.endpoint import UnreachableError

_lock = Lock()
_waiting: dict[str, set[Callable[[list[str] | Exception], None]]] = {}
"""By the names that are being looked up. The event loops of a process share this."""


async def look_up(host: str) -> list[str]:
    """Its numeric addresses."""
    loop = asyncio.get_running_loop()
    answers: asyncio.Queue[list[str] | Exception] = asyncio.Queue()

    def deliver(answer: list[str] | Exception) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(answers.put_nowait, answer)

    with _lock:
        if host not in _waiting:
            Thread(target=_ask_system, args=[host], name="p2pmatch-lookup", daemon=True).start()
        waiting = _waiting.setdefault(host, set())
        waiting.add(deliver)
    try:
        answer = await answers.get()
    finally:
        with _lock:
            waiting.discard(deliver)
    if isinstance(answer, Exception):
        raise UnreachableError(f"cannot find the host {host}: {answer}")
    return answer


def _ask_system(host: str) -> None:
    answer: list[str] | Exception
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        answer = list(dict.fromkeys(str(entry[4][0]) for entry in found))
    except (OSError, UnicodeError) as error:
        answer = error
    with _lock:
        for deliver in _waiting.pop(host):
            deliver(answer)
