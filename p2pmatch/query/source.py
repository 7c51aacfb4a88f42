"""A pattern as it was written, and errors that point into it."""

from dataclasses import dataclass

from p2pmatch.errors import InputError
from p2pmatch.query.limits import MAX_BYTES

_CONTEXT = 60
"""Characters shown on each side of a fault."""


@dataclass(frozen=True)
class SourceText:
    text: str
    origin: str
    """The file's name, or a word for text that came from no file."""

    def __post_init__(self) -> None:
        check_size(len(self.text), self.origin)

    def error(self, offset: int, reason: str) -> InputError:
        """`origin:line:column: reason`, then the line with a caret under the place."""
        from rich.cells import cell_len

        start = self.text.rfind("\n", 0, offset) + 1
        line = self.text.count("\n", 0, start) + 1
        before, after = self.text[start:offset], self.text[offset:].partition("\n")[0].rstrip()
        column = len(before) + 1
        before = _visible(before if len(before) <= _CONTEXT else f"...{before[-_CONTEXT:]}")
        after = _visible(after if len(after) <= _CONTEXT else f"{after[:_CONTEXT]}...")
        excerpt = f"  {before}{after}\n  {' ' * cell_len(before)}^"
        return InputError(f"{self.origin}:{line}:{column}: {reason}\n{excerpt}")


def _visible(text: str) -> str:
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in text)


def check_size(size: int, origin: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{origin}: over the limit of {MAX_BYTES >> 20} MiB for a pattern")


def read_numeral(digits: str) -> int | float:
    """A whole number stays exact. One too long for a float becomes infinite, and is refused."""
    whole = digits.lstrip("+-").isdecimal() and len(digits) < 400
    return int(digits) if whole else float(digits)
