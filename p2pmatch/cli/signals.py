"""Which signals stop a command, and keeping an early Ctrl-C until the command can act on it.

An ignored SIGHUP stays ignored, since that is what `nohup` asks for. SIGINT always acts, although
a shell has its background jobs ignore it: a script sends it to get a job's best so far.
"""

import signal


def stop_signals() -> set[signal.Signals]:
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return {signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])}


class _Holder:
    pressed = False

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
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if holder.pressed:
            raise KeyboardInterrupt
