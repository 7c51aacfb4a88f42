"""Keeps a peer's process from creeping up in size. Not for a process that is someone else's."""

import asyncio
import ctypes
import gc
import os
import sys
from typing import NoReturn

_M_ARENA_MAX = -8
_COLLECT_EVERY = 10.0


def prepare_memory() -> None:
    """Call after the imports, and before any thread starts or data is read."""
    gc.freeze()  # So that a full collection need not visit the imported modules.
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt and "MALLOC_ARENA_MAX" not in os.environ:
        # glibc gives each thread a heap, and each heap grows to the largest job that it ever saw.
        mallopt(_M_ARENA_MAX, 1)


async def keep_collecting() -> NoReturn:
    """A finished job is a cycle of few objects and large arrays. Python's collector counts only
    objects, so left to itself it lets the arrays of hundreds of jobs pile up.
    """
    while True:
        await asyncio.sleep(_COLLECT_EVERY)
        gc.collect()
