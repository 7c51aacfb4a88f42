"""Arrays as the bytes that crew members exchange."""

from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray


def pack(*arrays: NDArray[Any]) -> bytes:
    return msgpack.packb([[a.dtype.str, a.tobytes()] for a in arrays])


def unpack(parcel: bytes) -> list[NDArray[Any]]:
    return [np.frombuffer(b, t) for t, b in msgpack.unpackb(parcel)]
