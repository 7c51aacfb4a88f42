"""Carrying frames between two nodes that cannot reach each other.

A relayed frame names its whole route, so a relay keeps no state. A ping may also allow detours:
each relay then passes a copy to one more peer, which is how a route along a chain is found.
"""

from collections.abc import Callable
from random import Random

from p2pmatch.network.directory import Directory
from p2pmatch.network.wire import MAX_RELAYS, Relayed, Route

_TRIED_AT_ONCE = 2


class Relay:
    def __init__(
        self,
        directory: Directory,
        random: Random,
        near: Callable[[Route], list[str]],
        carry: Callable[[str, Relayed], int],
    ) -> None:
        """`near` lists the direct peers but for some, and `carry` sends a frame to one."""
        self._name, self._directory, self._random = directory.owner, directory, random
        self._near, self._pass = near, carry

    def candidates(self, target: str, attempt: int) -> list[str]:
        """Peers to try. Those that answer directly take turns; others fill spare places."""
        near = self._near((target,))
        if len(near) > _TRIED_AT_ONCE:
            first = attempt * _TRIED_AT_ONCE
            return [near[(first + place) % len(near)] for place in range(_TRIED_AT_ONCE)]
        others = [name for name in self._directory.living() if name not in (target, *near)]
        return near + self._random.sample(others, min(len(others), 1))

    def send(self, frame: bytes, route: Route, target: str, detours: int) -> int:
        """Returns the bytes that the frame takes over all its hops."""
        relayed = Relayed((self._name,), (*route[1:], target), detours, frame)
        return self._pass(route[0], relayed) * (len(route) + 1)

    def forward(self, frame: Relayed) -> None:
        behind = (*frame.behind, self._name)
        if len(behind) + len(frame.ahead) > MAX_RELAYS + 2:
            return
        onward, *rest = frame.ahead
        self._pass(onward, Relayed(behind, tuple(rest), frame.detours, frame.frame))
        may_detour = frame.detours and not rest and len(behind) <= MAX_RELAYS
        if may_detour and (near := self._near((*behind, onward))):
            detour = Relayed(behind, frame.ahead, frame.detours - 1, frame.frame)
            self._pass(self._random.choice(near), detour)
