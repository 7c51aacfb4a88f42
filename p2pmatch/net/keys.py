"""The network's key file.

It holds a list of secrets, so that a network can pass from one to the next: a peer listens under
the first, and tries each in turn when it dials.
"""

import json
import os
import secrets
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from p2pmatch.errors import InputError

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
    document = {"format": _FORMAT, "version": _VERSION, "secrets": [key.secret.hex()]}
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"{path} exists, and a key is never overwritten") from None
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}") from error
    try:
        with os.fdopen(descriptor, "w") as file:
            file.write(json.dumps(document) + "\n")
            file.flush()
            os.fsync(descriptor)
    except OSError:
        path.unlink()
        raise
    return key


def read_key_file(path: Path | None) -> tuple[NetworkKey, ...]:
    """No file gives no keys, which means no encryption."""
    if path is None:
        return ()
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
    return keys


def is_private(path: Path) -> bool:
    return not path.stat().st_mode & 0o077
