"""Makes the tests' children start alike, however the tests themselves were started."""

import signal

# `nohup` and `&` make a process ignore these, and its children would inherit that. A handler is not
# inherited, so with one that does nothing we still ignore them, and children get the default.
for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)
