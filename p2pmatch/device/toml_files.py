"""The TOML files that people write: a peer's settings, a fleet, a scenario."""

import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

from p2pmatch.errors import InputError
from p2pmatch.graph.readers.encoding import find_encoding
from p2pmatch.graph.readers.report import Report
from p2pmatch.query.checks import QueryError, show

_LONGEST_FILE = 1 << 20


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_LONGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(content) > _LONGEST_FILE:
        raise InputError(f"{path} is over the limit of {_LONGEST_FILE:,} bytes")
    encoding = find_encoding(BytesIO(content), None, Report(str(path), warnings.warn), flag=False)
    try:
        return tomllib.loads(content.decode(encoding))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def check_version(version: Any, known: int) -> None:
    if type(version) is not int or version != known:
        raise QueryError(("version",), f"this p2pmatch reads version {known}, not {show(version)}")


@contextmanager
def naming_file(path: Path | None) -> Iterator[None]:
    """Adds the file to a failure that names a place in it."""
    try:
        yield
    except QueryError as error:
        raise InputError(f"{path}: {error}" if path else str(error)) from error
