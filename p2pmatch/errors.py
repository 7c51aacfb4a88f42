"""Failures that a user can act on. Each message names the cause; none needs a traceback."""


class P2PMatchError(Exception):
    """Something failed for a stated reason. Commands exit 1."""


class InputError(P2PMatchError, ValueError):
    """A query, file or option is wrong. Commands exit 2."""


class NetworkError(P2PMatchError):
    """The network could not be reached, or would not do what was asked. Commands exit 1."""
