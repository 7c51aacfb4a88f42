"""Keeps a Ctrl-C that comes during start-up until the command can act on it."""

import signal


class _Holder:
    def __init__(self) -> None:
        self.usual = signal.getsignal(signal.SIGINT)
        self.pressed = False

    def __call__(self, *_: object) -> None:
        if self.pressed:
            raise KeyboardInterrupt
        self.pressed = True


def hold_interrupt() -> None:
    """A second Ctrl-C still quits at once."""
    signal.signal(signal.SIGINT, _Holder())


def holds_interrupt() -> bool:
    return isinstance(signal.getsignal(signal.SIGINT), _Holder)


def release_interrupt() -> None:
    """Raises `KeyboardInterrupt` if one was held."""
    holder = signal.getsignal(signal.SIGINT)
    if isinstance(holder, _Holder):
        signal.signal(signal.SIGINT, holder.usual)
        if holder.pressed:
            raise KeyboardInterrupt
