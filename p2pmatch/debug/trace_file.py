"""A trace as a file: JSON that names its format and version."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import msgspec

from p2pmatch.debug.model import Trace
from p2pmatch.errors import InputError

FORMAT, VERSION = "p2pmatch-trace", 1
LARGEST_FILE = 256 << 20
_HEADER_BYTES = 200


@dataclass(frozen=True)
class _Header:
    format: str
    version: int


def dump_trace(trace: Trace) -> str:
    return json.dumps({"format": FORMAT, "version": VERSION, **trace.to_json()}, allow_nan=False)


def parse_trace(data: bytes | str, name: str = "the trace") -> Trace:
    data = data.encode(errors="replace") if isinstance(data, str) else data
    if len(data) > LARGEST_FILE:
        raise InputError(f"{name} is over {LARGEST_FILE >> 20} MB, which no trace is")
    try:
        header = msgspec.json.decode(data, type=_Header)
        if header.format == FORMAT and header.version == VERSION:
            return _checked(msgspec.json.decode(data, type=Trace))
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        if _looks_ours(data):
            raise InputError(f"{name} is damaged ({error}); save the trace again") from None
    else:
        if header.format == FORMAT:
            raise InputError(
                f"{name} has version {header.version} of the trace format, and this p2pmatch "
                f"reads version {VERSION}; upgrade it"
            )
    raise InputError(f"{name} is not a trace; `p2pmatch trace --save FILE` writes one")


def open_trace(path: Path) -> Trace:
    try:
        with path.open("rb") as file:
            return parse_trace(file.read(LARGEST_FILE + 1), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def check_destination(path: Path) -> None:
    """Only a trace may be overwritten."""
    if not path.parent.is_dir():
        raise InputError(f"cannot save to {path}: there is no folder {path.parent}")
    if path.exists():
        if path.is_file():
            with path.open("rb") as file:
                if _looks_ours(file.read(_HEADER_BYTES)):
                    return
        raise InputError(f"{path} exists and is not a trace; choose another name")


def save_trace(trace: Trace, path: Path) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(dump_trace(trace), encoding="ascii")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _looks_ours(data: bytes) -> bool:
    return f'"{FORMAT}"'.encode() in data[:_HEADER_BYTES]


def _checked(trace: Trace) -> Trace:
    """What the types leave open, and a viewer relies on."""
    peers = {lane.peer for lane in trace.lanes}
    times = [trace.seconds, *(each.seconds for each in trace.incidents)]
    for each in trace.exchanges:
        known = [t for t in (each.asked, each.arrived, each.answered, each.ended) if t is not None]
        if not known or not {each.asker, each.answerer} <= peers:
            raise ValueError("an exchange has no time, or no lane")
        times += known
    if any(len(wait.peers) != 1 + (wait.kind == "link") for wait in trace.waits):
        raise ValueError("a wait names the wrong number of peers")
    if not all(0 <= time < 1e9 for time in (*times, *(wait.seconds for wait in trace.waits))):
        raise ValueError("a time is out of range")
    return trace
