"""What happens to a fleet before a schedule's query. Nothing is mended afterwards.

No protocol can expose a loss of which no trace is left, so a history leaves one. In a fleet with
state folders, p0 is the `ANCHOR`: it keeps its folder and address, and the others join through it.
A batch that is to be rolled back is first given time to be heard of. In a fleet without, all
memory of a peer can be lost, so after a restart the query says whom to expect.
"""

import asyncio
from contextlib import suppress

from p2pmatch.network.endpoint import RefusedError

ANCHOR = "p0"
_SAVED = 2.5
"""Seconds in which a peer writes down what it has heard."""
_ALWAYS = ("stop", "kill", "partition", "isolate", "long freeze", "clean restart")
_WITH_STATE = (
    *("batch", "batch in isolation", "batch in isolation", "removal", "late join", "late join"),
    *("lost state", "older copy", "island", "retirement", "accepted loss"),
)


class History:
    def __init__(self, devices, ground, rng):
        self._devices, self._network = devices, devices.network
        self._ground, self._rng = ground, rng
        self._frozen = set()
        self.entry = None
        """A peer that has reason to be wrong about the fleet."""
        self.happened = []

    async def play(self):
        rng = self._rng
        kinds = _ALWAYS + _WITH_STATE if self._ground.anchored else _ALWAYS
        for kind in rng.choices(kinds, k=rng.choice([0, 1, 1, 2, 3, 4])):
            if await getattr(self, "_" + kind.replace(" ", "_"))() is not False:
                self.happened.append(kind)
                await asyncio.sleep(rng.choice([0, 0, 0.05, 1, 6, 20]))

    def wake(self):
        """Returns a peer to ask through, which may have been frozen until this moment."""
        if not self._network.running:
            restart(self._devices, self._ground, ANCHOR)
            self.happened.append("clean restart")
        suspect = self.entry in self._network.running and self._rng.random() < 0.7
        entry = self.entry if suspect else self._rng.choice(self._network.running)
        self._network.thaw(entry)
        return entry

    def _pick(self, wanted=lambda name, device: True):
        names = [name for name in self._network.running if name not in self._frozen]
        names = [name for name in names if wanted(name, self._devices[name])]
        return self._rng.choice(names) if names else None

    def _writable(self, *, anchor=True):
        return self._pick(lambda name, d: takes_batches(d) and (anchor or name != ANCHOR))

    def _give(self, name):
        if spare := [t for t in self._ground.spare if t not in self._devices[name].owed]:
            self._devices.give(name, self._rng.choice(spare))
        return bool(spare)

    def _cut_off(self, name):
        self._network.partition([name], [other for other in self._network.peers if other != name])

    async def _mend(self):
        await mend(self._devices, self._ground)
        self._frozen.clear()
        await asyncio.sleep(_SAVED)

    async def _stop(self):
        return bool(name := self._pick()) and await self._devices.stop(name)

    async def _kill(self):
        return bool(name := self._pick()) and self._devices.kill(name)

    async def _partition(self):
        names = self._rng.sample(list(self._network.peers), len(self._network.peers))
        self._network.partition(names[:2], names[2:])

    async def _isolate(self):
        return bool(name := self._pick()) and self._network.cut(name)

    async def _long_freeze(self):
        """While it sleeps, the fleet may gain a peer."""
        if not (name := self._pick()):
            return False
        self._network.freeze(name)
        self._frozen.add(name)
        await asyncio.sleep(self._rng.choices([8, 30, 300], [20, 4, 1])[0])
        if self._ground.anchored and self._rng.random() < 0.5:
            await self._late_join()
        self.entry = name
        return True

    async def _clean_restart(self):
        if not (name := self._pick()):
            return False
        await self._devices.stop(name)
        await asyncio.sleep(self._rng.choice([0, 1, 10]))
        restart(self._devices, self._ground, name)
        self.entry = name
        return True

    async def _island(self):
        """A peer starts again where it can reach no other."""
        if name := self._pick():
            self._cut_off(name)
            restart(self._devices, self._ground, name)
            self.entry = name
        return bool(name)

    async def _batch(self):
        return bool(name := self._writable()) and self._give(name)

    async def _batch_in_isolation(self):
        if name := self._writable():
            self._network.cut(name)
        return bool(name) and self._give(name)

    async def _removal(self):
        name = self._pick(lambda _, device: device.batches and not device.swapped)
        return bool(name) and self._devices.take_back(name, min(self._devices[name].batches))

    async def _late_join(self):
        name, network = f"p{len(self._devices.all)}", self._network
        base, stateful = self._rng.choice([None, *self._ground.spare]), self._rng.random() < 0.5
        self._devices.install(name, base, stateful=stateful, join=[ANCHOR], joined=False)
        await asyncio.sleep(self._rng.choice([0, 1, 6]))
        if any(e["device"] == ANCHOR and e.get("peer") == name for e in network.events):
            await asyncio.sleep(_SAVED)
            self._devices[name].joined = ANCHOR in network.running and ANCHOR not in self._frozen
        self.entry = self._rng.choice([name, self.entry])

    async def _lost_state(self):
        if not (name := self._writable(anchor=False)):
            return False
        if self._rng.random() < 0.7:
            self._give(name)
        self._come_back(name, None)
        return True

    async def _older_copy(self):
        if not (name := self._writable(anchor=False)):
            return False
        copy = self._devices.copy(name)
        if not self._give(name):
            return False
        await self._mend()
        self._come_back(name, copy)
        return True

    def _come_back(self, name, copy):
        """Out of reach, it may take more batches than it lost."""
        self._devices.swap(name, copy)
        if self._rng.random() < 0.5:
            self._cut_off(name)
        self._devices.start(name, address=self._rng.choice([None, f"{name}:9"]))
        for _ in range(self._rng.choice([0, 0, 2])):
            self._give(name)
        self.entry = self._rng.choice([name, None])

    async def _retirement(self):
        await self._mend()
        if name := self._pick(lambda name, _: name != ANCHOR):
            await self._devices.stop(name)
            await self._devices.forget(name, ANCHOR)
        return bool(name)

    async def _accepted_loss(self):
        if await self._lost_state() is False:
            return False
        await self._mend()
        await accept_losses(self._devices)
        await asyncio.sleep(_SAVED)
        return True


def takes_batches(device):
    return device.stateful and device.joined and not device.read_only


def restart(devices, ground, name, address=None):
    """Without an anchor every other peer is a seed, so that the fleet meets whoever has moved."""
    if ground.anchored:
        devices.start(name, address=None if name == ANCHOR else address)
    else:
        devices.start(name, address=address, join=[other for other in devices.all if other != name])


async def mend(devices, ground):
    """Mend the links, and restart only the peers that are down: the rest must tidy themselves."""
    network = devices.network
    network.shape(**vars(ground.conditions))
    for name in devices.all:
        network.thaw(name)
        if name not in network.running:
            restart(devices, ground, name)
    addresses = {peer.node.address for peer in network.peers.values()}
    for name, peer in list(network.peers.items()):
        if peer.seeds and addresses.isdisjoint(peer.seeds):  # Its --join has to be corrected.
            restart(devices, ground, name)
    await network.settle()
    for device in devices.all.values():
        device.joined = True


async def accept_losses(devices):
    for name in [name for name, device in devices.all.items() if device.swapped]:
        # It is refused where the folder was swapped before anyone knew of it.
        with suppress(RefusedError):
            await devices.forget(name, ANCHOR)
    await devices.network.settle()
