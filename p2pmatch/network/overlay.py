"""Whom a peer gossips with. The choice is stable, because every new link costs a handshake.

Peers stand on a ring in order of a hash of their names, so each is watched by the one before it.
Each also has companions, chosen by a hash of both names, which make the ring a small world.
"""

from functools import cached_property, lru_cache
from hashlib import blake2b

from p2pmatch.network.directory import MAX_PEERS, Directory, Health

_SMALL = 16
_COMPANIONS = 4
_TOLD = 2


@lru_cache(MAX_PEERS)
def _place(name: str) -> int:
    return int.from_bytes(blake2b(name.encode(), digest_size=8).digest()) | 1


class Overlay:
    """A view of the directory at one moment."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._here = _place(directory.owner)
        self._others = directory.others(Health.ALIVE, Health.SUSPECT)

    @property
    def is_small(self) -> bool:
        """A small network keeps all its links open, so that a query need not dial."""
        return len(self._others) < _SMALL

    @cached_property
    def companions(self) -> list[str]:
        # The product is the same from both ends, so companions tend to choose each other.
        ranked = sorted(self._others, key=lambda name: _place(name) * self._here % 2**64)
        return ranked if self.is_small else ranked[:_COMPANIONS]

    @cached_property
    def watched(self) -> list[str]:
        """The next peer on the ring, and two more for each that is suspect."""
        ring = sorted(self._others, key=lambda name: (_place(name) - self._here) % 2**64)
        count = 1
        for place, name in enumerate(ring):
            if place == count:
                break
            count += 2 * (self._directory.records[name].health == Health.SUSPECT)
        return ring[:count]

    @cached_property
    def told(self) -> list[str]:
        """The peers that hear news at once."""
        return list(dict.fromkeys(self.watched + self.companions[:_TOLD]))
