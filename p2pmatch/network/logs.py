"""Where the protocol reports events. The shell decides what becomes of them."""

from collections.abc import Callable
from typing import Any, Protocol


class Log(Protocol):
    """The part of a structlog logger that the protocol uses."""

    def info(self, event: str, **fields: Any) -> Any: ...

    def warning(self, event: str, **fields: Any) -> Any: ...

    def error(self, event: str, **fields: Any) -> Any: ...


class EventLog:
    """Hands each level, event and fields to a function; by default, one that ignores them."""

    def __init__(self, note: Callable[[str, str, dict[str, Any]], None] = lambda *_: None) -> None:
        self._note = note

    def info(self, event: str, **fields: Any) -> None:
        self._note("info", event, fields)

    def warning(self, event: str, **fields: Any) -> None:
        self._note("warning", event, fields)

    def error(self, event: str, **fields: Any) -> None:
        self._note("error", event, fields)


class Complaints:
    """Logs a lasting trouble once, not at every try."""

    def __init__(self, log: Log, event: str) -> None:
        self._log, self._event, self._last = log, event, ""

    def about(self, error: Exception, **fields: Any) -> bool:
        """Returns whether it is the same as the last."""
        repeated, self._last = str(error) == self._last, str(error)
        if not repeated:
            self._log.warning(self._event, **fields, reason=self._last)
        return repeated

    def clear(self) -> None:
        self._last = ""
