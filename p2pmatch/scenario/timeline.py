"""An event of a scenario, as the steps that a testbed takes."""

import math
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import combinations, product
from typing import Any, Literal, TypeAlias

from p2pmatch.errors import InputError
from p2pmatch.query.checks import Place, QueryError, as_flag, as_list, as_record, as_text
from p2pmatch.scenario import values
from p2pmatch.scenario.keys import ActionKeys, EventKeys, LinkKeys, MomentKeys, keys_of
from p2pmatch.scenario.setting import Data, Setting
from p2pmatch.scenario.testbed import Testbed
from p2pmatch.scenario.values import LONGEST_TEXT, MOST_PEERS, optional
from p2pmatch.sim import ORIGINATOR

_EVERY = "*"
_MOST_FLAPS = 10_000
_EXTRA_KEYS = {
    "shape": ("duration", "one_way", *keys_of(LinkKeys)),
    "cut": ("duration", "one_way"),
    "heal": ("one_way",),
    "flap": ("duration", "one_way", "period"),
    "partition": ("duration", "one_way"),
    "chain": ("duration",),
    "crash": ("duration", "new_address"),
    "leave": ("duration", "new_address"),
    "freeze": ("duration",),
    "restart": ("new_address",),
}
_UNDONE_BY = {"crash": "restart", "leave": "restart", "freeze": "thaw"}

Anchor: TypeAlias = tuple[Literal["after", "during"], str] | None
"""A point in the life of a query, or None for when the fleet has formed."""
_Pair: TypeAlias = tuple[str | None, str | None]


@dataclass(frozen=True)
class Moment:
    anchor: Anchor = None
    delay: float = 0.0

    @classmethod
    def read(cls, table: Mapping[str, Any], place: Place) -> "Moment":
        if "after" in table and "during" in table:
            raise QueryError(place, "give either `after` or `during`")
        anchor: Anchor = None
        for key in ("after", "during"):
            if key in table:
                anchor = key, as_text(table[key], (*place, key), LONGEST_TEXT)
        return cls(anchor, optional(table, place, "at", values.as_time) or 0.0)

    def plus(self, seconds: float) -> "Moment":
        return Moment(self.anchor, self.delay + seconds)


@dataclass(frozen=True)
class EventStep:
    moment: Moment
    words: str
    take: Callable[[Testbed, Data], Awaitable[None]]


class Event:
    def __init__(self, table: Any, place: Place, setting: Setting) -> None:
        self._table = as_record(table, place, keys_of(EventKeys))
        self.place, self._setting = place, setting
        self._action = self._find_action()
        self.moment = Moment.read(table, place)
        self._duration = optional(table, place, "duration", values.as_span)
        self._one_way = bool(optional(table, place, "one_way", as_flag))
        self.peers: list[str] = []
        """Those that it starts or stops."""
        on_links = self._action in ("shape", "cut", "heal", "flap", "partition", "chain")
        self.steps = list(self._link_steps() if on_links else self._peer_steps())

    @property
    def joining(self) -> list[str]:
        return self.peers if self._action == "join" else []

    def _find_action(self) -> str:
        actions = [key for key in self._table if key in keys_of(ActionKeys)]
        if len(actions) != 1:
            known = ", ".join(keys_of(ActionKeys))
            raise QueryError(self.place, f"an event takes exactly one of {known}")
        for key in self._table:
            if key not in (*actions, *keys_of(MomentKeys), *_EXTRA_KEYS.get(actions[0], ())):
                raise QueryError((*self.place, key), f"does not go with `{actions[0]}`")
        return actions[0]

    def _names(self, value: Any, *others: str) -> list[str]:
        place = (*self.place, self._action)
        return values.as_choices(value, place, [*self._setting.peers, *others], "peer")

    def _peer_steps(self) -> Iterator[EventStep]:
        self.peers = self._names(self._table[self._action])
        moves = bool(optional(self._table, self.place, "new_address", as_flag))
        if moves and self._action != "restart" and not self._duration:
            raise QueryError((*self.place, "new_address"), "needs a `duration`")
        plan = [(self.moment, self._action)]
        if self._duration:
            plan.append((self.moment.plus(self._duration), _UNDONE_BY[self._action]))
        for (moment, action), peer in product(plan, self.peers):
            where = " at a new address" if moves and action == "restart" else ""
            yield EventStep(moment, f"{action} {peer}{where}", partial(_act, action, peer, moves))

    def _link_steps(self) -> Iterator[EventStep]:
        pairs, which = self._pairs()

        def step(delay: float, verb: str, **changes: Any) -> EventStep:
            change = partial(_shape, pairs, self._one_way, changes)
            return EventStep(self.moment.plus(delay), f"{verb} {which}", change)

        if self._action == "shape":
            yield from self._shaping(step, pairs)
        elif self._action == "heal":
            yield step(0, "heal", cut=False)
        else:
            for start, end in self._outages():
                yield step(start, "cut", cut=True)
                if end:
                    yield step(end, "heal", cut=False)

    def _shaping(self, step: Callable[..., EventStep], pairs: list[_Pair]) -> Iterator[EventStep]:
        changes = values.link_changes(self._table, self.place)
        if not changes:
            raise QueryError(self.place, "`shape` needs a `profile`, or a key such as `latency`")
        usual = {key: asdict(self._setting.conditions)[key] for key in changes}
        if optional(self._table, self.place, "shared", as_flag):
            if pairs[0][0] is None or pairs[0][1] or self._one_way or "bandwidth" not in changes:
                raise QueryError((*self.place, "shared"), "needs one device and a bandwidth")
            changes["device_bandwidth"] = changes["bandwidth"]
            usual["device_bandwidth"] = usual["bandwidth"] if self._setting.shared else None
        given = (f"{key} {self._table[key]}" for key in keys_of(LinkKeys) if key in self._table)
        yield step(0, f"set {', '.join(given)} on", **changes)
        if self._duration:
            yield step(self._duration, "restore", **usual)

    def _outages(self) -> list[tuple[float, float | None]]:
        if self._action != "flap":
            return [(0, self._duration)]
        period = optional(self._table, self.place, "period", values.as_span)
        duration = self._duration
        if not period or not duration:
            raise QueryError(self.place, "`flap` needs a `period` and a `duration`")
        if duration / period > _MOST_FLAPS:
            raise QueryError(self.place, f"a link may flap at most {_MOST_FLAPS:,} times")
        starts = (number * period for number in range(math.ceil(duration / period)))
        return [(start, min(start + period / 2, duration)) for start in starts]

    def _pairs(self) -> tuple[list[_Pair], str]:
        """The links meant, and words for them."""
        value, place = self._table[self._action], (*self.place, self._action)
        arrow = " -> " if self._one_way else " <-> "
        if self._action == "partition":
            sides = as_list(value, place, MOST_PEERS, "sides")
            groups = [self._names(side, ORIGINATOR) for side in sides]
            values.check_distinct([name for group in groups for name in group], place)
            if len(groups) < 2:
                raise QueryError(place, 'needs two sides or more, as in [["a", "b"], ["c"]]')
            across = [pair for two in combinations(groups, 2) for pair in product(*two)]
            return list(across), arrow.join(", ".join(group) for group in groups)
        if self._action == "chain":
            names = self._names(value, ORIGINATOR)
            if len(names) < 3:
                raise QueryError(place, "needs three devices or more")
            apart = [(a, b) for at, a in enumerate(names) for b in names[at + 2 :]]
            return list(apart), f"all but the chain {arrow.join(names)}"
        a, b, *more = [*self._names(value, ORIGINATOR, _EVERY), _EVERY]
        if len(more) > 1:
            raise QueryError(place, f'expected one device, two, or "{_EVERY}"')
        words = "every link" if a == b else f"{a}{arrow}{b}"
        return [(None if a == _EVERY else a, None if b == _EVERY else b)], words


async def _shape(
    pairs: Sequence[_Pair], one_way: bool, changes: Mapping[str, Any], testbed: Testbed, _: Data
) -> None:
    fields = dict(changes)
    if "device_bandwidth" in fields:
        testbed.limit_device(pairs[0][0] or "", fields.pop("device_bandwidth"))
    for a, b in pairs:
        testbed.shape(a, b, one_way=one_way, **fields)


async def _act(action: str, peer: str, moves: bool, testbed: Testbed, data: Data) -> None:
    if action == "join":
        await testbed.add(peer, data.shards[peer])
    elif peer not in testbed.names:
        raise InputError(f"cannot {action} {peer}, which has not joined yet")
    elif action == "restart":
        await testbed.restart(peer, new_address=moves)
    elif action in ("crash", "leave"):
        await (testbed.crash if action == "crash" else testbed.leave)(peer)
    else:
        (testbed.freeze if action == "freeze" else testbed.thaw)(peer)
