"""In a gathered graph a node's id is an *alias*: its shortened key, written out."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.graph.strings import Strings, keys_of
from p2pmatch.network.endpoint import Endpoint, Member, SoloEndpoint, T

_MARK, _DIGITS = "⌗", 16
_ALIAS = re.compile(f"{_MARK}[0-9a-f]{{{_DIGITS}}}")


class GatheredEndpoint(SoloEndpoint):
    """A network of one peer, which serves a gathered graph within a real peer."""

    def __init__(self, peer: Endpoint, incomplete: bool) -> None:
        super().__init__()
        self.name, self._peer, self._incomplete = peer.name, peer, incomplete

    def members(self) -> list[Member]:
        # A job is more lenient about unknown ids while a peer is missing.
        return super().members() + [Member("missing peers", "", "dead")] * self._incomplete

    async def compute(self, work: Callable[[], T]) -> T:
        return await self._peer.compute(work)


def keys_at(endpoint: Endpoint, ids: Sequence[str]) -> Keys:
    """The keys of these ids, in the graph that an endpoint serves."""
    return keys_of_aliases(ids) if isinstance(endpoint, GatheredEndpoint) else keys_of(ids)


def aliases_of(keys: Keys) -> Strings:
    mark = np.frombuffer(_MARK.encode(), np.uint8)
    digits = np.frombuffer(keys.astype(">u8").tobytes().hex().encode(), np.uint8)
    text = np.hstack([np.tile(mark, (len(keys), 1)), digits.reshape(-1, _DIGITS)])
    return Strings(text.ravel(), np.arange(len(keys) + 1) * (len(mark) + _DIGITS))


def keys_of_aliases(aliases: Sequence[str]) -> Keys:
    digits = "".join(aliases).replace(_MARK, "")
    return np.frombuffer(bytes.fromhex(digits), ">u8").astype(np.uint64)


def substitute(plain: Any, replacement: Callable[[str], str]) -> Any:
    """Lists and maps with every alias replaced, even in the middle of a sentence."""
    if isinstance(plain, str):
        return _ALIAS.sub(lambda found: replacement(found[0]), plain)
    if isinstance(plain, dict):
        return {substitute(k, replacement): substitute(v, replacement) for k, v in plain.items()}
    return [substitute(each, replacement) for each in plain] if isinstance(plain, list) else plain
