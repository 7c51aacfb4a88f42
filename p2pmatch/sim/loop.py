"""An asyncio event loop whose clock jumps to the next timer instead of waiting for it."""

import asyncio
import selectors
from collections.abc import Callable, Coroutine
from contextvars import Context, ContextVar
from typing import Any

from p2pmatch.network.endpoint import T


class DeadlockError(RuntimeError):
    """Every task waits, and no timer is left that could wake one."""


class Process:
    """The tasks and timers of one simulated device, which can be stopped together."""

    def __init__(self) -> None:
        self.frozen = False
        self.tasks: dict[asyncio.Task[Any], None] = {}
        self.context = Context()
        self.context.run(_PROCESS.set, self)
        self._postponed: list[tuple[Callable[..., object], tuple[Any, ...], Context]] = []

    def run(self, callback: Callable[..., object], args: tuple[Any, ...], context: Context) -> None:
        if self.frozen:
            self._postponed.append((callback, args, context))
        else:
            callback(*args)

    def thaw(self) -> None:
        self.frozen = False
        postponed, self._postponed = self._postponed, []
        for callback, args, context in postponed:
            asyncio.get_running_loop().call_soon(callback, *args, context=context)


_PROCESS: ContextVar[Process] = ContextVar("process")


class _Clock(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise DeadlockError("the simulation waits for something that can never happen")
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._virtual = _Clock()
        super().__init__(self._virtual)
        # Weeks of virtual time leave a float too coarse for the real clock's nanosecond.
        self._clock_resolution = 1e-7

    def time(self) -> float:
        return self._virtual.now

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., object], *args: Any, context: Any = None
    ) -> asyncio.TimerHandle:
        """A frozen process's timers wait for its thaw."""
        process = _PROCESS.get(None) if context is None else context.get(_PROCESS)
        if process is None:
            return super().call_at(when, callback, *args, context=context)

        def fire() -> None:
            if not handle.cancelled():
                callback(*args)

        handle = super().call_at(when, process.run, fire, (), process.context, context=context)
        return handle

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        task: asyncio.Task[Any] = super().create_task(coro, **options)
        if process := _PROCESS.get(None):
            process.tasks[task] = None
            task.add_done_callback(process.tasks.pop)
        return task


def simulate(main: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`, in virtual time. An exception in any callback fails the run."""
    failures: list[BaseException] = []

    def note(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if "handle" in context:
            failures.append(context["exception"])

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.get_loop().set_exception_handler(note)
        try:
            return runner.run(main)
        finally:
            if failures:
                raise failures[0]
