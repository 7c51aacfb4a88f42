"""The peer's half of `pattern`."""

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.core.worker import Worker, computes
from p2pmatch.jobs.pattern.algorithm.neighbours import lowest, neighbour_keys
from p2pmatch.jobs.pattern.messages import EXCERPT, IDS, NEIGHBOURS, PATTERN
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.network.messages import MALFORMED
from p2pmatch.query.excerpt import Excerpt, take_excerpt


class PatternWorker(Worker):
    """Keeps no state, and reads the shard's segments without merging them."""

    async def opening(self) -> list[str]:
        segments = self.shard.segments
        return sorted({name for s in segments for name in (*s.node_columns, *s.edge_columns)})

    @computes(NEIGHBOURS)
    def _neighbours(self, packed: bytes) -> list[bytes | None]:
        replies: list[bytes | None] = []
        for key in _read_keys(packed).reshape(-1, 1):
            held = [(s, int(s.find(key)[0])) for s in self.shard.segments]
            found = [neighbour_keys(segment, node) for segment, node in held if node >= 0]
            replies.append(pack_array(lowest(found), np.uint64) if found else None)
        return replies

    @computes(IDS)
    def _ids(self, packed: bytes) -> list[str]:
        keys = _read_keys(packed)
        held = ((segment, segment.find(keys)) for segment in self.shard.segments)
        return sorted({name for s, nodes in held for name in s.ids.take(nodes[nodes >= 0])})

    @computes(EXCERPT)
    def _excerpt(self, ids: list[str]) -> list[Excerpt]:
        attributes = PATTERN.read_request(self.spec.arguments)
        return [take_excerpt(segment, ids, attributes) for segment in self.shard.segments]


def _read_keys(packed: bytes) -> Keys:
    if len(packed) % 8:
        raise RefusedError("a malformed request: a key has 8 bytes", MALFORMED)
    return unpack_array(packed, np.uint64)
