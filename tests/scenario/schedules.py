"""A random history, then random faults in the middle of a random query, on the simulator.

A query is first played without either, to learn how long it takes. Everything follows from the
seed, so a failure repeats exactly.
"""

import asyncio
import math
import random
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from unittest import mock

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.borders.originator import learn_borders
from p2pmatch.jobs.core.job import DEFAULT_PATIENCE, Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.sim import ORIGINATOR, Conditions, Network, simulate
from tests.match.cases import build, random_case
from tests.match.test_borders import regional
from tests.scenario.devices import devices_on
from tests.scenario.histories import ANCHOR, History, accept_losses, mend, restart, takes_batches
from tests.scenario.verdicts import Account, Judge, check_nothing_is_left

HANG = 600
"""Virtual seconds. No fault here delays a query for nearly so long."""
SHARING = 5
"""Schedules on one ground. The first also asks the mended network again."""
_MOST_MAPPINGS = 6000
_KINDS = (
    *("crash", "power-loss", "freeze", "leave", "restart", "move"),
    *("cut", "one-way", "isolate", "partition", "flap", "degrade"),
    *("batch", "lost state", "interrupt", "vanish"),
)
_SMALL_AS_LARGE = {
    "few seeds": {"match.algorithm.search.first_rank": lambda _: 2},
    "borders": {
        "match.planning._MOST_SHARED": math.inf,
        "match.planning._MOST_UNKNOWN": 1,
        "match.planning._FEW_SEEDS": 0,
    },
    "mirrors": {"match.mirroring._NEVER_UNDER": 60},
    "delegation": {"match.find.should_delegate": lambda *_: True},
}
"""Makes a graph that the reference can solve take the ways of a large one."""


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
    segments: list = field(repr=False)
    peers: list
    """The traits of each `Device`."""
    spare: list
    """The tables that are left for batches and for peers that join late."""
    conditions: Conditions
    ways: list

    @property
    def anchored(self):
        return self.peers[0]["stateful"]


@dataclass
class Schedule:
    seed: int
    ground: Ground
    patience: float | None = None
    timeout: float | None = None
    faults: list[Fault] = field(default_factory=list)
    """Their times and the timeout are in seconds from the start of the query."""


@dataclass
class Run:
    result: object = None
    """None if the originator vanished, or could not join."""
    seconds: float = 0.0
    streamed: list = field(default_factory=list)
    history: list = field(default_factory=list)
    ledger: dict = field(default_factory=dict)
    landed: list = field(default_factory=list)
    """The kinds of fault that began while the query ran."""
    afterwards: object = None
    last_ledger: dict = field(default_factory=dict)


def _random_ground(seed):
    rng = random.Random(f"ground {seed}")
    case = _affordable_case(rng)
    ways = [
        way
        for way, chance in zip(_SMALL_AS_LARGE, (0.7, 0.5, 0.25, 0.3), strict=True)
        if rng.random() < chance
    ]
    if "borders" in ways and rng.random() < 0.8:
        case = regional(case, rng)
    if "delegation" in ways:
        case.options = replace(case.options, searchers=None)
    anchored = rng.random() < 0.7
    case.tables = [table for n, table in enumerate(case.tables) if table not in case.tables[:n]]
    bases = list(range(len(case.tables)))
    if anchored:
        case.tables += _set_aside(rng, case.tables)
    bases += [
        rng.choice([*bases, None]) for _ in range(rng.choice([0, 0, 1, 2]) or len(bases) == 1)
    ]
    if anchored and rng.random() < 0.2:  # A hub and a sensor that start empty.
        bases = [None, None, *bases[:2]]
    peers = [_random_traits(rng, number, base, anchored) for number, base in enumerate(bases)]
    conditions = Conditions(
        latency=rng.choice([0.002, 0.03, 0.3]),
        jitter=rng.choice([0, 0.01, 0.1]),
        bandwidth=rng.choice([None, None, 64e3]),
        loss=rng.choice([0, 0, 0.02, 0.1]),
        duplicate=rng.choice([0, 0.1]),
        reorder=rng.choice([0, 0.2]),
    )
    segments = [build(*table) for table in case.tables]
    spare = [n for n, segment in enumerate(segments) if n not in bases and segment.node_count]
    return Ground(seed, case, segments, peers, spare, conditions, ways)


def _set_aside(rng, tables):
    """Move about a third of the rows and edges into three new tables."""
    spare = [([], []) for _ in range(3)]
    for table in tables:
        for side, items in enumerate(table):
            for item in [item for item in items if rng.random() < 0.3]:
                items.remove(item)
                rng.choice(spare)[side].append(item)
    return spare


def _random_traits(rng, number, base, anchored):
    if not number:
        return {"base": base, "stateful": anchored}
    stateful = anchored and rng.random() < 0.6
    rare = {"transient": anchored and rng.random() < 0.1, "read_only": rng.random() < 0.15}
    return {"base": base, "stateful": stateful, "join": [ANCHOR], **rare}


def _random_schedule(seed, ground, usual_seconds):
    rng = random.Random(f"schedule {seed}")
    devices = [ORIGINATOR, *(f"p{number}" for number in range(len(ground.peers)))]
    patience = rng.choice([2, 5, DEFAULT_PATIENCE])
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
    given = None if patience == DEFAULT_PATIENCE else patience
    return Schedule(seed, ground, given, rng.choice([None] * 6 + limits), faults)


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
        with ExitStack() as patches:
            for way in schedule.ground.ways:
                for name, value in _SMALL_AS_LARGE[way].items():
                    patches.enter_context(mock.patch(f"p2pmatch.jobs.{name}", value))
            run = simulate(_play(schedule))
        if run.result:
            self._judge.check(run.result, run.ledger)
        for interim in run.streamed:
            self._judge.check(interim, run.ledger, interim=True)
        if run.afterwards:
            self._judge.check(run.afterwards, run.last_ledger)
            assert run.afterwards.status == "proven", f"no recovery: {run.afterwards.outcome}"
        return run


async def _play(schedule):
    ground = schedule.ground
    async with Network(ground.seed, ground.conditions) as network:
        with devices_on(network, ground.segments, schedule.seed) as devices:
            run = await _play_on(devices, schedule)
        errors = [event for event in network.events if event["level"] == "error"]
        assert not errors, f"a peer logged {errors[0]}"
    return run


async def _play_on(devices, schedule):
    run, ground, network = Run(), schedule.ground, devices.network
    for number, traits in enumerate(ground.peers):
        devices.install(f"p{number}", **traits)
    await network.settle()
    if "borders" in ground.ways:
        await learn_borders(network.peers["p0"].node, always=True)
    await asyncio.sleep(2.5 * ground.anchored)
    history = History(devices, ground, random.Random(f"history {schedule.seed}"))
    if schedule.faults:
        await history.play()
    run.history, entry = history.happened, history.wake()
    network.heal(ORIGINATOR, entry)
    try:
        endpoint = await network.originator([entry])
    except NetworkError:
        assert entry not in network.running
    else:
        await _query(devices, endpoint, schedule, run)
    if schedule.faults:
        await mend(devices, ground)
        await check_nothing_is_left(network)
    if schedule.faults and schedule.seed % SHARING == 0:
        await accept_losses(devices)
        endpoint, case = await network.originator(), ground.case
        _note_accounts(devices, run.last_ledger)
        async with asyncio.timeout(HANG):
            run.afterwards = await find_matches(endpoint, case.query, case.options, Control())
    return run


def _note_accounts(devices, ledger, obscure=False):
    for name, device in devices.all.items():
        owed = device.owed if device.joined and not device.transient else frozenset()
        account = Account(device.held, owed, device.swapped, obscure)
        if account not in ledger.setdefault(name, []):
            ledger[name].append(account)


async def _query(devices, endpoint, schedule, run):
    network, case, clock = devices.network, schedule.ground.case, asyncio.get_running_loop()
    obscure = not {"stop", "kill", "partition", "isolate", "batch"}.issuperset(run.history)
    _note_accounts(devices, run.ledger, obscure)
    forgetful = not schedule.ground.anchored and "clean restart" in run.history
    expect = tuple(devices.all) if forgetful else ()
    control, began = Control(schedule.timeout, schedule.patience, expect=expect), clock.time()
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
        elif fault.kind in ("batch", "lost state"):
            _change_data(devices, schedule.ground, fault)
            _note_accounts(devices, run.ledger, obscure)
        else:
            await _strike(devices, schedule.ground, fault)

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


def _change_data(devices, ground, fault):
    name, device = fault.peer, devices[fault.peer]
    if not takes_batches(device) or name not in devices.network.running:
        return
    if fault.kind == "lost state" and name != ANCHOR:
        devices.swap(name)
        devices.start(name)
    elif spare := [table for table in ground.spare if table not in device.owed]:
        devices.give(name, spare[0])


async def _strike(devices, ground, fault):
    network, (a, b, *others) = devices.network, fault.devices
    kind, peer = fault.kind, fault.peer
    if kind in ("crash", "power-loss", "restart", "move"):
        devices.kill(peer, silently=kind == "power-loss")
    elif kind == "leave" and peer in network.running:
        await devices.stop(peer)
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
        _undo(devices, ground, fault)


def _undo(devices, ground, fault):
    network = devices.network
    if fault.kind == "freeze":
        network.thaw(fault.peer)
    elif fault.kind in ("crash", "power-loss", "leave", "restart", "move"):
        moved = f"{fault.peer}:{2 + int(fault.when * 100)}" if fault.kind == "move" else None
        restart(devices, ground, fault.peer, moved)
    else:
        for device in fault.devices[: 1 + (fault.kind == "partition")]:
            network.heal(device)
