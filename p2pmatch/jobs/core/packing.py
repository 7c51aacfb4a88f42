"""Arrays in message bodies: as raw bytes, or bit by bit where every byte counts.

Readers trust nothing: a body that is short or absurd raises ValueError before it takes memory.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from p2pmatch.arrays import Bytes, Ints, Keys


def pack_array(array: NDArray[Any], dtype: DTypeLike) -> bytes:
    return np.ascontiguousarray(array, np.dtype(dtype).newbyteorder("<")).tobytes()


def unpack_array(packed: bytes, dtype: DTypeLike) -> NDArray[Any]:
    """A read-only view of the bytes."""
    return np.frombuffer(packed, np.dtype(dtype).newbyteorder("<"))


def pack_ascending(values: NDArray[Any]) -> bytes:
    """Sorted whole numbers from 0, at about log2(gap) + 2 bits each."""
    bits = BitWriter()
    bits.ascending(values)
    return bits.finish()


def unpack_ascending(packed: bytes) -> Ints:
    """As signed numbers; view keys as unsigned again."""
    return BitReader(packed).ascending().view(np.int64)


def pack_counts(values: Ints) -> bytes:
    """Mostly small and never negative. As running sums, one large number does not widen all."""
    return pack_ascending(values.cumsum(dtype=np.int64))


def unpack_counts(packed: bytes) -> Ints:
    return np.diff(unpack_ascending(packed), prepend=0)


def pack_keyed(keys: Ints, *columns: Ints) -> bytes:
    """Ascending keys, and columns of small numbers that go with them."""
    bits = BitWriter()
    bits.ascending(keys)
    for column in columns:
        bits.sized(column)
    return bits.finish()


def unpack_keyed(packed: bytes, columns: int) -> list[Ints]:
    bits = BitReader(packed)
    keys = bits.ascending().view(np.int64)
    return [keys, *(bits.sized(len(keys)) for _ in range(columns))]


def pack_several(arrays: Sequence[Ints]) -> bytes:
    """Arrays of any lengths, each coded as by `pack_ascending` if it can be, else `pack_counts`."""
    bits = BitWriter()
    bits.number(len(arrays))
    for array in arrays:
        ascending = bool((array[1:] >= array[:-1]).all())
        bits.number(int(ascending))
        bits.ascending(array if ascending else array.cumsum())
    return bits.finish()


def unpack_several(packed: bytes) -> list[Ints]:
    """As signed numbers; view keys as unsigned again."""
    bits, arrays = BitReader(packed), list[Ints]()
    for _ in range(bits.number()):
        ascending, array = bits.number(), bits.ascending().view(np.int64)
        arrays.append(array if ascending else np.diff(array, prepend=0))
    return arrays


def pack_planes(values: Ints) -> list[bytes]:
    """Whole numbers from 0 that will be compressed: a plane for each byte in use, lowest first."""
    used = max((int(values.max(initial=0)).bit_length() + 7) // 8, 1)
    return [(values >> 8 * place).astype(np.uint8).tobytes() for place in range(used)]


def unpack_planes(planes: list[bytes]) -> Ints:
    if not 0 < len(planes) <= 8 or len(set(map(len, planes))) > 1:
        raise ValueError("an array is cut short or of no known width")
    values = np.zeros(len(planes[0]), np.int64)
    for place, plane in enumerate(planes):
        values |= np.frombuffer(plane, np.uint8).astype(np.int64) << 8 * place
    return values


class BitWriter:
    def __init__(self) -> None:
        self._pieces: list[Bytes] = [np.empty(0, np.uint8)]

    def finish(self) -> bytes:
        return np.packbits(np.concatenate(self._pieces), bitorder="little").tobytes()

    def number(self, value: int) -> None:
        """A count or a setting under 2**63, in the Elias gamma code."""
        digits = f"{value + 1:b}"
        code = ("0" * (len(digits) - 1) + digits).encode()
        self._pieces.append(np.frombuffer(code, np.uint8) & np.uint8(1))

    def flags(self, values: NDArray[np.bool_]) -> None:
        self._pieces.append(values.view(np.uint8))

    def fixed(self, values: NDArray[Any], width: int) -> None:
        """The low `width` bits of each value. The reader must know count and width."""
        if len(values) and width:
            octets = values.astype("<u8").view(np.uint8).reshape(-1, 8)
            self._pieces.append(np.unpackbits(octets, 1, width, "little").ravel())

    def sized(self, values: NDArray[Any]) -> None:
        """Values at the width of the largest. The reader must know their count."""
        if len(values):
            width = int(values.max()).bit_length()
            self.number(width)
            self.fixed(values, width)

    def ascending(self, values: NDArray[Any]) -> None:
        """Sorted values with their count, in the Elias-Fano code: about log2(gap) + 2 bits each."""
        self.number(len(values))
        if len(values):
            values = values.astype(np.uint64)
            width = max((int(values[-1]) // len(values)).bit_length() - 1, 0)
            marks = (values >> np.uint64(width)).astype(np.int64) + np.arange(len(values))
            high = np.zeros(marks[-1] + 1, np.bool_)
            high[marks] = True
            self.number(width)
            self.number(len(high) - len(values))
            self.flags(high)
            self.fixed(values, width)


class BitReader:
    def __init__(self, packed: bytes) -> None:
        self._bits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
        self._position = 0

    def number(self) -> int:
        ahead = self._bits[self._position : self._position + 64].tobytes()
        zeros = ahead.index(1)
        return int((self._take(2 * zeros + 1) | ord("0")).tobytes(), 2) - 1

    def flags(self, count: int) -> NDArray[np.bool_]:
        return self._take(count).view(np.bool_)

    def fixed(self, count: int, width: int) -> Keys:
        if width > 64 or count > 64 * len(self._bits):
            raise ValueError("an array is larger than its message")
        octets = np.zeros((count, 8), np.uint8)
        if count and width:
            packed = np.packbits(self._take(count * width).reshape(count, width), 1, "little")
            octets[:, : packed.shape[1]] = packed
        return octets.view("<u8").ravel()

    def sized(self, count: int) -> Ints:
        return self.fixed(count, self.number() if count else 0).astype(np.int64)

    def ascending(self) -> Keys:
        count = self.number()
        if not count:
            return np.empty(0, np.uint64)
        width = self.number()
        marks = np.flatnonzero(self.flags(count + self.number()))
        if len(marks) != count or width > 63:
            raise ValueError("a sorted array is damaged")
        high = (marks - np.arange(count)).astype(np.uint64)
        return high << np.uint64(width) | self.fixed(count, width)

    def _take(self, count: int) -> Bytes:
        start, self._position = self._position, self._position + count
        if self._position > len(self._bits):
            raise ValueError("a message ends too early")
        return self._bits[start : self._position]
