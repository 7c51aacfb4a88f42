"""A peer's settings from flags, the environment and a TOML file, which win in that order.

A setting has one name in all three: `--read-only`, `P2PMATCH_READ_ONLY` and `read_only`.
"""

import math
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, TypeAlias

from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.toml_files import check_version, naming_file, read_toml
from p2pmatch.errors import InputError
from p2pmatch.graph.readers.options import ReadOptions
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.query import checks
from p2pmatch.query.checks import Place, QueryError
from p2pmatch.query.times import read_duration

VERSION = 1
PREFIX = "P2PMATCH_"
Values: TypeAlias = dict[str, Any]
"""Checked settings by name. Those that were not given are absent."""

_LONGEST_TEXT = 100_000
_LONGEST_LIST = 4096
_MOST_QUERIES = 1_000_000
_SIZE = re.compile(r"(\d{1,15}(?:\.\d+)?) ?([kmgt]?)i?b?", re.IGNORECASE)
_SWITCH_WORDS = dict.fromkeys(("1", "true", "yes", "on"), True)
_SWITCH_WORDS |= dict.fromkeys(("0", "false", "no", "off"), False)
_SEPARATORS = {"join": ",", "data": os.pathsep, "follow": os.pathsep}
"""The settings that are lists, and what parts their items in the environment."""
_READING = {field.name: field.default for field in fields(ReadOptions)}


def _text(value: Any, place: Place) -> str:
    if "\0" in checks.as_text(value, place, _LONGEST_TEXT):
        raise QueryError(place, "the text holds a null character")
    return str(value)


def _path(value: Any, place: Place) -> Path:
    if isinstance(value, Path):
        return value
    if not _text(value, place):
        raise QueryError(place, "the path is empty")
    return Path(os.path.expanduser(value))  # noqa: PTH111  Path's own raises for an unknown user.


def _address(value: Any, place: Place) -> str:
    text = _text(value, place)
    try:
        # Whether port 0 will do is for the peer to say.
        return str(Address.parse(text, "it", any_port=True))
    except InputError as error:
        raise QueryError(place, str(error).removeprefix("it ")) from None


def _age(value: Any, place: Place) -> float:
    seconds = read_duration(value[:100]) if isinstance(value, str) else math.nan
    if not 0 < seconds < math.inf:
        raise QueryError(
            place, f'needs a time above 0, such as "90m" or "7d"; got {checks.show(value)}'
        )
    return seconds


def _size(value: Any, place: Place) -> int:
    found = _SIZE.fullmatch(str(value).strip())
    size = found and int(float(found[1]) * 1024 ** " kmgt".index(found[2].lower() or " "))
    if not size:
        raise QueryError(place, f'needs a size such as "500M" or "2G"; got {checks.show(value)}')
    return size


def _query_count(value: Any, place: Place) -> int:
    return checks.as_count(value, place, 1, _MOST_QUERIES)


def _delimiter(value: Any, place: Place) -> str:
    return "\t" if value in ("tab", r"\t") else _text(value, place)


_READERS: dict[str, Callable[[Any, Place], Any]] = {
    "name": _text,
    **dict.fromkeys(("listen", "advertise", "join", "metrics"), _address),
    **dict.fromkeys(("data", "key", "state", "inbox", "follow"), _path),
    **dict.fromkeys(("insecure", "read_only", "salvage", "transient", "lan"), checks.as_flag),
    "keep": _age,
    "keep_size": _size,
    "max_queries": _query_count,
    "max_query_memory": _size,
    "capacity": checks.as_number,
    **{name: checks.as_flag if default is False else _text for name, default in _READING.items()},
    "delimiter": _delimiter,
}
NAMES = tuple(_READERS)


def gather_values(
    flags: Mapping[str, Any], config: Path | None, warn: Callable[[str], None]
) -> Values:
    """A flag that is None or False was not given. A list replaces a weaker source's list."""
    variables = {
        name: text for name, text in os.environ.items() if name.startswith(PREFIX) and text
    }
    named_file = variables.pop(f"{PREFIX}CONFIG", None)
    config = config or (Path(named_file) if named_file else None)
    values = read_config(config) if config else {}
    values |= _read_variables(variables, warn)
    for name, value in flags.items():
        if value is not None and value is not False:
            values[name] = _read(name, value, (_flag(name),))
    return values


def read_config(path: Path) -> Values:
    document = read_toml(path)
    with naming_file(path):
        check_version(document.pop("version", VERSION), VERSION)
        return read_table(document, (), path.parent)


def read_table(table: Any, place: Place, folder: Path) -> Values:
    """Relative paths are taken from `folder`."""
    values = {}
    for name, given in checks.as_record(table, place, NAMES).items():
        value = _read(name, given, (*place, name))
        if _READERS[name] is _path:
            value = [folder / path for path in value] if name in _SEPARATORS else folder / value
        values[name] = value
    return values


def make_settings(values: Values) -> PeerSettings:
    if "listen" not in values:
        raise InputError(
            f"give --listen HOST:PORT, or {PREFIX}LISTEN, or `listen` in --config FILE"
        )
    reading = ReadOptions(**{name: values[name] for name in values.keys() & _READING})
    return PeerSettings(
        reading=reading, **{name: values[name] for name in values.keys() - _READING}
    )


def as_flags(settings: PeerSettings) -> list[str]:
    """The arguments of `p2pmatch peer` that give these settings."""
    values = vars(settings) | asdict(settings.reading)
    values["keep"] = settings.keep and f"{settings.keep:f}s"
    flags = []
    for name in NAMES:
        for value in values[name] if name in _SEPARATORS else [values[name]]:
            if value is not None and value is not False:
                flags.append(_flag(name) if value is True else f"{_flag(name)}={value}")
    return flags


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _read(name: str, value: Any, place: Place) -> Any:
    if name not in _SEPARATORS:
        return _READERS[name](value, place)
    items = checks.as_list(
        [value] if isinstance(value, str) else value, place, _LONGEST_LIST, "texts"
    )
    return [_READERS[name](item, place) for item in items]


def _read_variables(variables: Mapping[str, str], warn: Callable[[str], None]) -> Values:
    names = {PREFIX + name.upper(): name for name in NAMES}
    values = {}
    for variable, text in variables.items():
        if name := names.get(variable):
            values[name] = _read(name, _parse_variable(name, text), (variable,))
        else:
            # Not an error: Kubernetes, for one, sets such variables for a service of this name.
            advice = checks.suggest(
                variable.removeprefix(PREFIX), map(str.upper, ("config", *NAMES))
            )
            warn(f"{variable} is no setting; after {PREFIX}, {advice}")
    return values


def _parse_variable(name: str, text: str) -> Any:
    """The value that a TOML file would hold. Text that is none is left for the reader to name."""
    if name in _SEPARATORS:
        return [item.strip() for item in text.split(_SEPARATORS[name]) if item.strip()]
    if _READERS[name] is checks.as_flag:
        return _SWITCH_WORDS.get(text.lower(), text)
    if _READERS[name] in (checks.as_number, _query_count):
        with suppress(ValueError):
            return float(text)
    return text
