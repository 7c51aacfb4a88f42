"""Telling the user where in a file something is wrong."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.graph.readers.options import ReadOptions

_LONGEST_QUOTE = 60


@dataclass(frozen=True)
class BadRow:
    """A row that was left out."""

    file: str
    place: str
    """Such as "line 7"."""
    reason: str

    def __str__(self) -> str:
        return f"{self.file}, {self.place}: {self.reason}"


@dataclass(frozen=True)
class Report:
    """The messages about one file, sheet or table."""

    name: str
    on_warning: Callable[[str], None]
    on_bad_row: Callable[[BadRow], None] | None = None
    """None if a bad row stops the reading."""
    unit: str = "line"

    @classmethod
    def of(
        cls,
        name: str,
        options: ReadOptions,
        on_warning: Callable[[str], None] | None = None,
        on_bad_row: Callable[[BadRow], None] | None = None,
        unit: str = "line",
    ) -> "Report":
        """Whatever the caller does not listen for becomes a Python warning."""
        warn = on_warning or warnings.warn
        skip = on_bad_row or (lambda row: warn(f"skipped {row}"))
        return cls(name, warn, skip if options.skip_bad_rows else None, unit)

    def silenced(self) -> "Report":
        """For a first look at a file, whose faults the reading proper will report."""
        return replace(self, on_warning=lambda _: None, on_bad_row=lambda _: None)

    def error(self, reason: str, line: int | None = None) -> InputError:
        return InputError(self.placed(reason, line))

    def warn(self, reason: str, line: int | None = None) -> None:
        self.on_warning(self.placed(reason, line))

    def bad_row(self, reason: str, line: int) -> None:
        if self.on_bad_row is None:
            raise self.error(f"{reason}; mend it, or pass --skip-bad-rows", line)
        self.on_bad_row(BadRow(self.name, f"{self.unit} {line}", reason))

    def require(self, module: str, extra: str) -> Any:
        """Import a library that only an extra installs."""
        try:
            return import_module(module)
        except ImportError:
            reason = f"this format needs an extra: pip install 'p2pmatch[{extra}]'"
            raise P2PMatchError(self.placed(reason, None)) from None

    def placed(self, reason: str, line: int | None) -> str:
        return f"{self.name}, {self.unit} {line}: {reason}" if line else f"{self.name}: {reason}"


def quote(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def is_panic(error: BaseException) -> bool:
    """A library in Rust gives up with an exception that `except Exception` lets through."""
    return type(error).__name__ == "PanicException"
