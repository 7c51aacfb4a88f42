"""Words for a failure, for the page."""

import traceback

from p2pmatch.errors import P2PMatchError


def describe_failure(error: Exception) -> str:
    """A fault of our own also goes to the terminal, and the console carries on."""
    if isinstance(error, P2PMatchError | OSError):
        return str(error)
    traceback.print_exception(error)
    return f"p2pmatch has a fault ({error!r}); the console's terminal has the details to report"
