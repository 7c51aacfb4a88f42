"""The network's key file.

It holds a list of secrets, so that a network can pass from one to the next: a peer listens under
the first, and tries each in turn when it dials. So peers can reach each other as long as their
files are at most one step apart in [old], [old, new], [new, old], [new].
"""

import json
import os
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, NamedTuple

import zmq
from zmq.utils import z85

from p2pmatch.errors import InputError

STEPS = 3
_FORMAT = "p2pmatch key"
_VERSION = 1
_SECRET_BYTES = 32
_LONGEST_FILE = 4096


class KeyPair(NamedTuple):
    """In Z85, as ZeroMQ takes them."""

    public: bytes
    secret: bytes


@dataclass(frozen=True)
class NetworkKey:
    secret: bytes = field(repr=False)

    @property
    def fingerprint(self) -> str:
        """Tells keys apart, and is safe to show."""
        return blake2b(b"fingerprint", key=self.secret, digest_size=4).hexdigest()

    @property
    def listener(self) -> KeyPair:
        return self._derive(b"listener")

    @property
    def caller(self) -> KeyPair:
        return self._derive(b"caller")

    def _derive(self, role: bytes) -> KeyPair:
        secret = z85.encode(blake2b(role, key=self.secret, digest_size=32).digest())
        return KeyPair(zmq.curve_public(secret), secret)


def create_key_file(path: Path) -> NetworkKey:
    key = NetworkKey(secrets.token_bytes(_SECRET_BYTES))
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"{path} exists, and a key is never overwritten") from None
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}") from error
    try:
        with os.fdopen(descriptor, "w") as file:
            _write(file, [key])
    except OSError:
        path.unlink()
        raise
    return key


def step_key_file(path: Path) -> tuple[int, tuple[NetworkKey, ...]]:
    """Take the next of the `STEPS` towards a new key. Returns its number, and the keys now."""
    keys, promoted = _read(path)
    if len(keys) == 1:
        step, keys = 1, (*keys, NetworkKey(secrets.token_bytes(_SECRET_BYTES)))
    else:
        step, keys = (3, keys[:1]) if promoted else (2, keys[::-1])
    target = path.resolve()
    try:
        status = target.stat()
        with NamedTemporaryFile("w", dir=target.parent, prefix=".key-", delete=False) as file:
            try:
                # Root may change the key of a peer that runs as another user.
                os.fchown(file.fileno(), status.st_uid, status.st_gid)
                os.fchmod(file.fileno(), status.st_mode & 0o777)
                _write(file, keys, promoted=step == 2)
                Path(file.name).replace(target)
            finally:
                Path(file.name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot change {path}: {error.strerror}") from error
    return step, keys


def read_key_file(path: Path | None) -> tuple[NetworkKey, ...]:
    """No file gives no keys, which means no encryption."""
    return () if path is None else _read(path)[0]


def _write(file: IO[str], keys: Sequence[NetworkKey], *, promoted: bool = False) -> None:
    document = {"format": _FORMAT, "version": _VERSION, "secrets": [k.secret.hex() for k in keys]}
    file.write(json.dumps(document | ({"promoted": True} if promoted else {})) + "\n")
    file.flush()
    os.fsync(file.fileno())


def _read(path: Path) -> tuple[tuple[NetworkKey, ...], bool]:
    """The keys, and whether the first is the newer."""
    try:
        with path.open("rb") as file:
            document = json.loads(file.read(_LONGEST_FILE))
        version = document["version"] if document["format"] == _FORMAT else None
        texts = document["secrets"] if version == _VERSION else []
        keys = tuple(NetworkKey(bytes.fromhex(text)) for text in texts)
    except OSError as error:
        raise InputError(f"cannot read the key file {path}: {error.strerror}") from error
    except (ValueError, TypeError, KeyError, RecursionError):
        version, keys = None, ()
    if type(version) is int and version > _VERSION:
        raise InputError(f"{path} is a key file of version {version}; upgrade p2pmatch")
    if not keys or any(len(key.secret) != _SECRET_BYTES for key in keys):
        raise InputError(f"{path} is not a key file; make one with `p2pmatch keygen FILE`")
    return keys, document.get("promoted") is True


def is_private(path: Path) -> bool:
    return not path.stat().st_mode & 0o077
