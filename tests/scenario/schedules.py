"""Random faults that land in the middle of a random query, on the simulator.

A query is first played without faults, to learn how long it takes. Everything
follows from the seed, so a failure repeats exactly.
"""

import asyncio
import random
from dataclasses import dataclass, field
from unittest import mock

from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.algorithm import search
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.sim import ORIGINATOR, Conditions, Network, simulate
from tests.match.cases import random_case
from tests.scenario.verdicts import Judge, check_nothing_is_left

HANG = 600
"""Virtual seconds. No fault here delays a query for nearly so long."""
SHARING = 5
"""Schedules on one ground. The first also asks the mended network again."""
_MOST_MAPPINGS = 6000
_KINDS = (
    *("crash", "power-loss", "freeze", "leave", "restart", "move"),
    *("cut", "one-way", "isolate", "partition", "flap", "degrade"),
    *("interrupt", "vanish"),
)


@dataclass
class Fault:
    kind: str
    when: float
    devices: list[str]
    """All of them, shuffled. The fault takes as many as it needs from the front."""
    lasts: float | None

    @property
    def peer(self):
        return next(name for name in self.devices if name != ORIGINATOR)


@dataclass(frozen=True)
class Ground:
    """What a few schedules share, so that the reference solves each case once."""

    seed: int
    case: object
    shards: list = field(repr=False)
    conditions: Conditions
    few_seeds: bool
    """Makes a graph that the reference can solve take many stages, as a large one does."""
    beforehand: str | None


@dataclass
class Schedule:
    seed: int
    ground: Ground
    patience: float = 15
    timeout: float | None = None
    faults: list[Fault] = field(default_factory=list)
    """Their times and the timeout are in seconds from the start of the query."""


@dataclass
class Run:
    result: object = None
    """None if the originator vanished."""
    seconds: float = 0.0
    streamed: list = field(default_factory=list)
    left: list = field(default_factory=list)
    landed: list = field(default_factory=list)
    """The kinds of fault that began while the query ran."""
    afterwards: object = None


def _random_ground(seed):
    rng = random.Random(f"ground {seed}")
    case = _affordable_case(rng)
    case.tables += [rng.choice(case.tables) for _ in range(rng.choice([0, 0, 1, 2]))]
    conditions = Conditions(
        latency=rng.choice([0.002, 0.03, 0.3]),
        jitter=rng.choice([0, 0.01, 0.1]),
        bandwidth=rng.choice([None, None, 64e3]),
        loss=rng.choice([0, 0, 0.02, 0.1]),
        duplicate=rng.choice([0, 0.1]),
        reorder=rng.choice([0, 0.2]),
    )
    beforehand = rng.choice([None] * 10 + ["crash", "leave"])
    return Ground(seed, case, case.shards(), conditions, rng.random() < 0.7, beforehand)


def _random_schedule(seed, ground, usual_seconds):
    rng = random.Random(f"schedule {seed}")
    devices = [ORIGINATOR, *(f"p{number}" for number in range(len(ground.shards)))]
    patience = rng.choice([2, 5, 15])
    kinds = rng.choices(_KINDS, [3] * (len(_KINDS) - 1) + [1], k=rng.randint(1, 4))
    faults = [
        Fault(
            kind,
            rng.uniform(0, usual_seconds),
            rng.sample(devices, len(devices)),
            _duration(rng, patience),
        )
        for kind in kinds
    ]
    limits = [rng.uniform(0.01, 1) * usual_seconds, usual_seconds + rng.uniform(0, 2 * patience)]
    return Schedule(seed, ground, patience, rng.choice([None] * 6 + limits), faults)


def _affordable_case(rng):
    while True:
        nodes = rng.choice([6, 9, 12, 18, 40])
        case = random_case(rng.getrandbits(32), nodes=nodes, shards=rng.randint(2, 5))
        if nodes ** len(case.document["nodes"]) <= _MOST_MAPPINGS:
            return case


def _duration(rng, patience):
    """For good, briefly, or for about as long as anyone waits."""
    return rng.choice([None, rng.uniform(0, 1), patience * rng.uniform(0.5, 2)])


class Examiner:
    def __init__(self):
        self._ground = self.schedule = None

    def examine(self, seed):
        """Play one schedule and return its `Run`. Raises if anything in it is untrue."""
        if not self._ground or self._ground.seed != seed // SHARING:
            ground = _random_ground(seed // SHARING)
            self._judge = Judge(ground.case)
            self._usual_seconds = self._judged(Schedule(seed, ground)).seconds
            self._ground = ground
        return self._judged(_random_schedule(seed, self._ground, self._usual_seconds))

    def _judged(self, schedule):
        self.schedule = schedule
        first_rank = (lambda _: 2) if schedule.ground.few_seeds else search.first_rank
        with mock.patch.object(search, "first_rank", first_rank):
            run = simulate(_play(schedule))
        if run.result:
            self._judge.check(run.result, run.left)
        for interim in run.streamed:
            self._judge.check_interim(interim)
        if run.afterwards:
            self._judge.check(run.afterwards)
            assert run.afterwards.status == "proven", "the network did not recover"
        return run


async def _play(schedule):
    run, ground = Run(), schedule.ground
    async with Network(ground.seed, ground.conditions) as network:
        await network.start(ground.shards)
        if ground.beforehand:
            await _lose_a_peer(network, ground.beforehand, run)
        await _query(network, schedule, run)
        if schedule.faults:
            await _recover(network, ground)
            await check_nothing_is_left(network)
        if schedule.faults and schedule.seed % SHARING == 0:
            endpoint, case = await network.originator(), ground.case
            async with asyncio.timeout(HANG):
                run.afterwards = await find_matches(endpoint, case.query, case.options, Control())
        errors = [event for event in network.events if event["level"] == "error"]
        assert not errors, f"a peer logged {errors[0]}"
    return run


async def _lose_a_peer(network, how, run):
    if how == "leave":
        await network.leave("p1")
        run.left.append("p1")
    else:
        network.crash("p1")
    await asyncio.sleep(30)


async def _query(network, schedule, run):
    endpoint, case, clock = (
        await network.originator(),
        schedule.ground.case,
        asyncio.get_running_loop(),
    )
    control, began = Control(schedule.timeout, schedule.patience), clock.time()
    on_result = run.streamed.append if schedule.ground.seed % 2 else None
    query = asyncio.create_task(
        find_matches(endpoint, case.query, case.options, control, on_result=on_result)
    )

    async def strike(fault):
        await asyncio.sleep(fault.when)
        run.landed.append(fault.kind)
        if fault.kind == "interrupt":
            control.stop.set()
        elif fault.kind == "vanish":
            network.crash(ORIGINATOR, silently=True)
            query.cancel()
        else:
            await _strike(network, fault)

    strikes = [asyncio.create_task(strike(fault)) for fault in schedule.faults]
    await asyncio.wait([query], timeout=HANG)
    assert query.done(), "the query hangs"
    run.seconds = clock.time() - began
    for task in strikes:
        if not task.cancel():
            task.result()
    await asyncio.gather(*strikes, return_exceptions=True)
    run.result = None if "vanish" in run.landed else query.result()
    endpoint.close()


async def _strike(network, fault):
    a, b, *others = fault.devices
    kind, peer = fault.kind, fault.peer
    if kind in ("crash", "power-loss", "restart", "move"):
        network.crash(peer, silently=kind == "power-loss")
    elif kind == "leave" and peer in network.running:
        network.thaw(peer)
        await _leave(network, peer)
    elif kind == "freeze":
        network.freeze(peer)
    elif kind in ("cut", "one-way", "isolate"):
        network.cut(a, None if kind == "isolate" else b, one_way=kind == "one-way")
    elif kind == "partition":
        network.partition([a, b], others, one_way=a > b)
    elif kind == "degrade":
        network.shape(a, loss=0.3, duplicate=0.3, reorder=0.5, latency=0.5)
    elif kind == "flap":
        for turn in range(40):
            network.shape(a, cut=not turn % 2)
            await asyncio.sleep(fault.lasts or 0.3)
    if fault.lasts is not None or kind in ("restart", "move"):
        await asyncio.sleep(fault.lasts or 0)
        _mend(network, fault)


async def _leave(network, name):
    """The process ends even if the query does so first, which cancels its faults."""
    leaving = network.peers[name]
    try:
        await leaving.node.leave()
    finally:
        if network.peers[name] is leaving:
            network.crash(name)


def _mend(network, fault):
    if fault.kind == "freeze":
        network.thaw(fault.peer)
    elif fault.kind in ("crash", "power-loss", "leave", "restart", "move"):
        moved = f"{fault.peer}:{2 + int(fault.when * 100)}" if fault.kind == "move" else None
        _restart(network, fault.peer, moved)
    else:
        for device in fault.devices[: 1 + (fault.kind == "partition")]:
            network.heal(device)


def _restart(network, name, address=None):
    """Every other peer is a seed, so that the fleet can meet again whoever has moved."""
    old = network.peers[name]
    network.crash(name)
    others = [other for other in network.peers if other != name]
    network.add(name, old.shard, join=others, address=address or old.node.address)


async def _recover(network, ground):
    """Mend the links, and restart only the peers that are down: the rest must tidy themselves."""
    network.shape(**vars(ground.conditions))
    for name in network.peers:
        network.thaw(name)
        if name not in network.running:
            _restart(network, name)
    await network.settle()
