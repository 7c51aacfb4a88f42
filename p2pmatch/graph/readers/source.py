"""An open file, as each format's reader gets it."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, TextIO

from p2pmatch.graph.readers.encoding import find_encoding
from p2pmatch.graph.readers.files import open_bytes
from p2pmatch.graph.readers.intake import Intake


@dataclass(frozen=True)
class SourceFile:
    path: Path
    table: str
    """The name that may say whether it holds nodes or edges."""
    partition: dict[str, str]
    """Further columns, with one value for all its rows."""
    raw: IO[bytes]
    intake: Intake

    def binary(self) -> IO[bytes]:
        """The content from its start."""
        return open_bytes(self.raw)

    @contextmanager
    def text(self) -> Iterator[TextIO]:
        """The content from its start, decoded, with its line ends as they are."""
        encoding = self._encoding
        wrapper = io.TextIOWrapper(self.binary(), encoding, newline="")
        try:
            yield wrapper
        finally:
            if not wrapper.closed:
                wrapper.detach()

    @cached_property
    def _encoding(self) -> str:
        return find_encoding(self.binary(), self.intake.options.encoding, self.intake.report)
