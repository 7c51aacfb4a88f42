"""Plain calls for async ones. They run on a thread of their own, so a notebook can use them."""

import asyncio
import sys
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import wraps
from threading import Thread
from typing import Any, ParamSpec

from p2pmatch.network.endpoint import T

P = ParamSpec("P")


def plain(twin: Callable[P, Awaitable[T]]) -> Callable[P, T]:
    """`name`, given `name_async`: the same arguments and docstring, and it waits for the result."""

    @wraps(twin)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        return wait_for(twin(*arguments, **keywords))

    call.__name__ = call.__qualname__ = twin.__name__.removesuffix("_async")
    return call


def wait_for(work: Awaitable[T]) -> T:
    with _side_loop() as run:
        result: T = run(work)
        return result


def iterate(items: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    """The loop keeps running between items, so links stay alive while the caller is busy."""
    with _side_loop() as run:
        while True:
            try:
                item = run(anext(items))
            except StopAsyncIteration:
                return
            try:
                yield item
            except GeneratorExit:
                if not sys.is_finalizing():
                    run(items.aclose())
                raise


@contextmanager
def _side_loop() -> Iterator[Callable[[Awaitable[Any]], Any]]:
    """Leaving it cancels what still runs there."""
    started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()

    async def idle() -> None:
        done = asyncio.Event()
        started.set_result((asyncio.get_running_loop(), done))
        await done.wait()

    async def attend(work: Awaitable[T]) -> T:
        return await work

    thread = Thread(target=lambda: asyncio.run(idle()), name="p2pmatch", daemon=True)
    thread.start()
    loop, done = started.result()
    try:
        yield lambda work: asyncio.run_coroutine_threadsafe(attend(work), loop).result()
    finally:
        loop.call_soon_threadsafe(done.set)
        if not sys.is_finalizing():
            thread.join()
