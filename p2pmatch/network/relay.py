"""Carrying frames between two nodes that cannot reach each other.

A relayed frame names its whole route, so a relay keeps no state. A ping may also allow detours:
each relay then passes a copy to one more peer, which is how a route along a chain is found.
"""

from typing import TYPE_CHECKING

from p2pmatch.network.wire import MAX_RELAYS, Relayed, Route

if TYPE_CHECKING:
    from p2pmatch.network.session_table import SessionTable

_TRIED_AT_ONCE = 2


class Relay:
    def __init__(self, board: "SessionTable") -> None:
        self._board = board

    def candidates(self, target: str, attempt: int) -> list[str]:
        """Peers to try. Those that answer directly take turns; others fill spare places."""
        near = self._near((target,))
        if len(near) > _TRIED_AT_ONCE:
            first = attempt * _TRIED_AT_ONCE
            return [near[(first + place) % len(near)] for place in range(_TRIED_AT_ONCE)]
        others = [name for name in self._board.book.living() if name not in (target, *near)]
        return near + self._board.random.sample(others, min(len(others), 1))

    def send(self, frame: bytes, route: Route, target: str, detours: int) -> int:
        """Returns the bytes that the frame takes over all its hops."""
        relayed = Relayed((self._board.name,), (*route[1:], target), detours, frame)
        return self._pass(route[0], relayed) * (len(route) + 1)

    def forward(self, frame: Relayed) -> None:
        behind = (*frame.behind, self._board.name)
        if len(behind) + len(frame.ahead) > MAX_RELAYS + 2:
            return
        onward, *rest = frame.ahead
        self._pass(onward, Relayed(behind, tuple(rest), frame.detours, frame.frame))
        may_detour = frame.detours and not rest and len(behind) <= MAX_RELAYS
        if may_detour and (near := self._near((*behind, onward))):
            detour = Relayed(behind, frame.ahead, frame.detours - 1, frame.frame)
            self._pass(self._board.random.choice(near), detour)

    def _pass(self, name: str, frame: Relayed) -> int:
        contact = self._board.contact(name)
        return contact.carry(frame) if contact else 0

    def _near(self, excluded: Route) -> list[str]:
        """The peers that answered directly when last asked, the latest first."""
        near = [
            contact
            for name, contact in self._board.by_name.items()
            if contact.address and contact.linked and name not in excluded
            if not contact.session.route and contact.session.unanswered <= 1
        ]
        return [contact.name for contact in sorted(near, key=lambda near: -near.session.heard)]
