"""One job that the page started: reading its request, and showing its progress or failure.

Nothing that the page sends is taken as the name of a file.
"""

import asyncio
import traceback
from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import count
from typing import Any, ClassVar, TypeVar, get_type_hints

import msgspec

from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.jobs.core.job import Control, Outcome
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.checks import as_record, as_text, show
from p2pmatch.query.document import parse_query
from p2pmatch.query.limits import MAX_BYTES
from p2pmatch.query.model import Query
from p2pmatch.query.source import SourceText
from p2pmatch.query.text import decode_json, parse_text

MOST_SHOWN = 200
"""The page gets a whole list again whenever it changes."""
_ids = count(1)
Options = TypeVar("Options")


class Run(ABC):
    """A subclass reads its request in `__init__`, so a wrong one is refused before it starts."""

    kind: ClassVar[str]
    query: Query | None = None

    def __init__(self, control: Control) -> None:
        self.id, self.control = next(_ids), control
        self.progress = "Asking the peers"
        self.outcome: Outcome | None = None
        self.error: str | None = None
        self.task: asyncio.Task[None] | None = None

    @abstractmethod
    async def work(self, endpoint: Endpoint) -> Outcome: ...

    @abstractmethod
    def shown(self) -> dict[str, Any]:
        """For the page: the `result` once there is one, and whatever else its view draws."""

    async def attempt(self, endpoint: Endpoint) -> None:
        try:
            self.outcome = await self.work(endpoint)
        except Exception as error:
            self.error = describe_failure(error)

    def to_json(self) -> dict[str, Any]:
        running = not (self.task and self.task.done())
        state = {"id": self.id, "running": running, "progress": self.progress, "error": self.error}
        return state | self.shown()


def check_listed(k: int | None, command: str) -> None:
    if k is None or k > MOST_SHOWN:
        raise InputError(f"the console lists up to {MOST_SHOWN}; `p2pmatch {command}` lists more")


def describe_failure(error: Exception) -> str:
    """A fault of our own also goes to the terminal, and the console carries on."""
    if isinstance(error, P2PMatchError | OSError):
        return str(error)
    traceback.print_exception(error)
    return f"p2pmatch has a fault ({error!r}); the console's terminal has the details to report"


def read_pattern(text: Any) -> Query:
    if not as_text(text, ("pattern",), MAX_BYTES).strip():
        raise InputError("the pattern is empty; type one such as (a)-->(b)")
    if text.lstrip().startswith("{"):
        return parse_query(decode_json(SourceText(text, "pattern")))
    return parse_text(text)


def read_options(kind: type[Options], values: Mapping[str, Any], **ready: Any) -> Options:
    """Fill a dataclass from JSON values of the right types. It checks their ranges itself."""
    hints = get_type_hints(kind)
    for name, value in as_record(values, (), list(hints)).items():
        try:
            ready[name] = msgspec.convert(value, hints[name])
        except (msgspec.ValidationError, UnicodeError):
            whole = "; it takes a whole number" * isinstance(value, float)
            raise InputError(f"{name} cannot be {show(value)}{whole}") from None
    return kind(**ready)
