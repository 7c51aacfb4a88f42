"""What a searcher has heard: its active candidates, the arcs between them, and what is still open.

Rules:
- Every fact is kept with the shard that gave it, so that a lost shard's can be taken back out.
- `unlisted[topic][shard, candidate]` is a floor under whatever that shard has not listed. It
  starts at 0 and only rises, so a late, repeated or missing answer costs time and nothing else.
  Only a wider window (see `windows`) sets it back.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Bools, Bytes, Floats, Ints, Keys, locate, run_heads
from p2pmatch.jobs.borders.algorithm.mentions import ANY_ROLE, ROW, SOURCE, TARGET
from p2pmatch.jobs.match.algorithm.borders import Borders
from p2pmatch.jobs.match.algorithm.heard import Heard, Listed, take_in
from p2pmatch.jobs.match.algorithm.minplus import NO_ARCS, Arcs
from p2pmatch.jobs.match.algorithm.pattern import NOTHING, End, Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.pricing import cheapest_rows
from p2pmatch.jobs.match.algorithm.questions import Answer, Question, Seeds, Share

_NO_KEYS: Keys = np.empty(0, np.uint64)

BYTES_AN_ARC = 96
"""With the copies that the floors and the join make of it."""


def _without(shard: int, listed: Listed, identities: Keys) -> tuple[Listed, Keys]:
    kept = listed.shards != shard
    return listed.where(kept), identities[kept] if len(identities) else identities


class _Facts:
    """Costs of candidates, each with the shard that gave it."""

    def __init__(self) -> None:
        self.batches: list[tuple[Ints, Ints, Floats]] = []

    def joined(self) -> tuple[Ints, Ints, Floats]:
        if len(self.batches) > 1:
            shards, numbers, costs = map(np.concatenate, zip(*self.batches, strict=True))
            self.batches = [(shards, numbers, costs)]
        return self.batches[0]

    def cheapest(self, count: int, otherwise: float) -> Floats:
        cheapest = np.full(count, otherwise)
        if self.batches:
            np.minimum.at(cheapest, *self.joined()[1:])
        return cheapest

    def withdraw(self, shard: int) -> None:
        if self.batches:
            shards, numbers, costs = self.joined()
            kept = shards != shard
            self.batches = [(shards[kept], numbers[kept], costs[kept])]


@dataclass(frozen=True)
class NodeCosts:
    floors: Floats
    known: Floats
    """The least cost that the rows heard so far make; the true cost where it equals the floor."""

    @cached_property
    def exact(self) -> Bools:
        return self.known <= self.floors

    @cached_property
    def usable(self) -> Floats:
        """The true cost where that is settled, else infinity."""
        return np.where(self.exact, self.known, np.inf)


class CandidateGraph:
    """The part of the data that a search has heard of, with a floor under all the rest."""

    def __init__(
        self, pattern: Pattern, plan: Plan, share: Share, borders: Borders | None = None
    ) -> None:
        self.pattern, self.plan, self._share, self.borders = pattern, plan, share, borders
        self.home = borders.own if borders and plan.at_home else None
        """The one shard whose seeds are searched, if not all."""
        shards, nodes = len(plan.sizes), range(pattern.size)
        self.candidates = [Numbering() for _ in nodes]
        self.unlisted: list[Bytes] = [np.empty((shards, 0), np.uint8)] * pattern.topics
        self.arcs = [NO_ARCS] * len(pattern.links)
        self.useless = np.zeros((pattern.parts, shards), np.bool_)
        """Which shards have nothing to say about which parts."""
        for shard, parts in enumerate(plan.barren):
            self.useless[parts, shard] = True
        self.next_seed = np.array([[float(p.least)] * shards for p in plan.profiles])
        """For each part and shard, a floor under the seeds that it has yet to list."""
        self.next_seed[self.useless] = np.inf
        for node in nodes:
            self.next_seed[node, self.useless[node]] = pattern.blanks[node].sum()
        if self.home is not None:
            self.next_seed[:, np.arange(shards) != self.home] = np.inf
        self.seeds_taken = np.zeros((pattern.parts, shards), np.int64)
        self.topics = [[t for t in range(pattern.topics) if pattern.near(t) == n] for n in nodes]
        self._arc_shards: list[Ints] = [np.empty(0, np.int16)] * len(pattern.links)
        self._listed: dict[int, list[tuple[Listed, Keys]]] = defaultdict(list)
        """For each detailed link or probe, its items as they came, with any edges' identities."""
        self._items: dict[int, tuple[Listed, Keys]] = {}
        self._rows = [_Facts() for _ in nodes]
        self._seeds = [_Facts() for _ in range(pattern.parts)]
        self._banned: Keys = np.empty(0, np.uint64)
        self._node_costs: dict[int, NodeCosts] = {}
        self._unlisted_floors: dict[int, Floats] = {}

    @property
    def nbytes(self) -> int:
        """Roughly, with the working arrays that a step takes for each candidate and arc."""
        slots = sum(unlisted.size + 48 * unlisted.shape[1] for unlisted in self.unlisted)
        detailed = sum(len(each.costs) for parts in self._listed.values() for each, _ in parts)
        return slots + BYTES_AN_ARC * (self.arc_count + detailed)

    @property
    def arc_count(self) -> int:
        return sum(map(len, self.arcs))

    def node_costs(self, node: int) -> NodeCosts:
        if node not in self._node_costs:
            self._node_costs[node] = self._price(node)
        return self._node_costs[node]

    def unlisted_floors(self, topic: int) -> Floats:
        """For each candidate, a floor under everything of this topic that nobody has listed."""
        if topic not in self._unlisted_floors:
            unlisted = self.unlisted[topic]
            levels = unlisted[0] if len(unlisted) == 1 else unlisted.min(axis=0)
            self._unlisted_floors[topic] = self.pattern.scale(topic).value(levels)
        return self._unlisted_floors[topic]

    def has_seeds(self, part: int) -> bool:
        return any(len(batch[1]) for batch in self._seeds[part].batches)

    def seed_floors(self, part: int) -> Floats | None:
        """The floor at which each candidate was listed as this part's seed, if any was."""
        if not self._seeds[part].batches:
            return None
        count = len(self.candidates[self.pattern.seeded_node(part)])
        return self._seeds[part].cheapest(count, np.inf)

    def items(self, link: int) -> tuple[Listed, Keys]:
        """All that was listed for a probe; or for a detailed link, in the order of its arcs."""
        if link not in self._items:
            carried = self.pattern.carried(self.pattern.size + 2 * link) or ()
            parts = self._listed[link] or [(Listed.nothing(len(carried)), _NO_KEYS)]
            listed, identities = zip(*parts, strict=True)
            self._items[link] = Listed.concatenate(listed), np.concatenate(identities)
        return self._items[link]

    def reopen(self, topic: int, numbers: Ints) -> None:
        """Forget the floors of these candidates, so that they ask again."""
        keys = self.candidates[self.pattern.near(topic)].keys[numbers]
        roles = self.borders.roles(keys) if self.borders else None
        self.unlisted[topic][:, numbers] = self.unasked(topic, len(numbers), roles)
        self._unlisted_floors.pop(topic, None)

    def unasked(self, topic: int, count: int, roles: Bytes | None) -> Bytes:
        """`unlisted` for some new nodes: 0, but for the shards that can have nothing to list."""
        pattern = self.pattern
        if topic < pattern.size:
            # With an id term, every shard that mentions a node gives it a cost.
            part, needed = topic, ANY_ROLE if pattern.pins[topic] else ROW
        else:
            end = pattern.end(topic)
            part, needed = pattern.size + end.link, SOURCE | TARGET
            if (probe := pattern.probe(topic)) and probe.attribute:
                needed = ANY_ROLE if probe.attribute == "id" else ROW
            elif pattern.links[end.link].directed:
                needed = TARGET if (probe or end).side else SOURCE
        unlisted = np.zeros((len(self.plan.sizes), count), np.uint8)
        unlisted[self.useless[part]] = NOTHING
        if roles is not None:
            unlisted[roles & needed == 0] = NOTHING
        return unlisted

    def owned_arcs(self, link: int) -> Arcs:
        """A link's arcs; of an anchor, those by which a match is this searcher's to count."""
        arcs, shards = self.arcs[link], self._arc_shards[link]
        if link != self.plan.anchor:
            return arcs
        order = np.lexsort((shards, arcs.costs, arcs.ends[0].astype(np.int64) << 32 | arcs.ends[1]))
        firsts = order[run_heads(arcs.ends[0][order], arcs.ends[1][order])]
        return arcs.where(firsts[shards[firsts] == self.home])

    def admit(self, node: int, keys: Keys) -> None:
        """Add candidates that were chosen by other means than seeds and arcs."""
        self._activate(node, keys)

    def hear(self, topic: int, heard: Sequence[Heard]) -> None:
        near = self.pattern.near(topic)
        listed = take_in(heard, self.candidates[near].keys, self.unlisted[topic])
        self._unlisted_floors.pop(topic, None)
        if topic < self.pattern.size:
            self._rows[near].batches.append((listed.shards, listed.numbers, listed.costs))
            self._node_costs.pop(near, None)
        elif self.pattern.probe(topic):
            self._keep(self.pattern.end(topic).link, listed, _NO_KEYS)
            self._node_costs.pop(near, None)
        else:
            self._add_arcs(self.pattern.end(topic), listed)

    def hear_unasked(self, shard: int, question: Question, answer: Answer) -> None:
        """An answer about nodes that the shard chose. Some may be strangers with a short key."""
        numbers = self.candidates[self.pattern.near(question.topic)].find(question.keys)
        known = numbers >= 0
        listed = known[answer.asked]
        asked = (known.cumsum() - 1)[answer.asked[listed]]
        far = answer.far[listed] if len(answer.far) else answer.far
        items = (
            answer.near[listed],
            far,
            answer.costs[listed],
            answer.details and answer.details[listed],
        )
        kept = Answer(answer.unlisted[known], asked, *items)
        self.hear(question.topic, [Heard(shard, numbers[known], kept)])

    def hear_paths(self, end: End, numbers: Ints, unlisted: Bytes, far: Keys) -> None:
        """Floors under the paths that the link's arcs lack, and where the others end."""
        self.unlisted[end.topic][:, numbers] = np.maximum(
            self.unlisted[end.topic][:, numbers], unlisted
        )
        self._unlisted_floors.pop(end.topic, None)
        self._activate(end.far, far)

    def hear_seeds(self, part: int, pages: Sequence[tuple[int, int, Seeds]]) -> None:
        """Each page comes with its shard and the position at which it starts."""
        node = self.pattern.seeded_node(part)
        for shard, start, seeds in pages:
            if start <= self.seeds_taken[part, shard] <= start + len(seeds.keys):
                self.seeds_taken[part, shard] = start + len(seeds.keys)
                self.next_seed[part, shard] = max(self.next_seed[part, shard], seeds.following)
        shards = np.array([page[0] for page in pages], np.int16)
        shards = shards.repeat([len(page[2].keys) for page in pages])
        numbers = self._activate(node, np.concatenate([page[2].keys for page in pages]))
        batch = shards, numbers, np.concatenate([page[2].floors for page in pages])
        self._seeds[part].batches.append(batch)
        if part == node and node not in self.plan.ragged:
            self._rows[node].batches.append(batch)
        self._node_costs.pop(node, None)

    def withdraw(self, shard: int) -> None:
        """Forget all that a shard said, and expect nothing more from it."""
        self.useless[:, shard] = True
        self.next_seed[:, shard] = np.inf
        for facts in (*self._rows, *self._seeds):
            facts.withdraw(shard)
        for topic, unlisted in enumerate(self.unlisted):
            if topic >= self.pattern.size and self.is_path(self.pattern.end(topic).link):
                unlisted[:] = 0
            else:
                unlisted[shard] = NOTHING
        for link, shards in enumerate(self._arc_shards):
            kept = shards != shard
            self.arcs[link], self._arc_shards[link] = self.arcs[link].where(kept), shards[kept]
        for parts in self._listed.values():
            parts[:] = [_without(shard, *part) for part in parts]
        self._items.clear()
        self._node_costs.clear()
        self._unlisted_floors.clear()

    def ban(self, keys: Keys) -> None:
        """Rule these data nodes out, and only these."""
        self._banned = keys
        self._node_costs.clear()

    def is_path(self, link: int) -> bool:
        return self.pattern.links[link].max_hops > 1

    def _keep(self, link: int, listed: Listed, identities: Keys) -> None:
        if len(listed.costs):
            self._listed[link].append((listed, identities))
            self._items.pop(link, None)

    def _add_arcs(self, end: End, listed: Listed) -> None:
        if not len(listed.costs):
            return
        if listed.details:
            near = self.candidates[end.near].keys[listed.numbers]
            identities = listed.details.identities(self.pattern, end.link, near, listed.far)
            self._keep(end.link, listed, identities)
        far = self._activate(end.far, listed.far)
        ends = (far, listed.numbers) if end.side else (listed.numbers, far)
        old = self.arcs[end.link]
        self.arcs[end.link] = Arcs(
            (np.concatenate([old.ends[0], ends[0]]), np.concatenate([old.ends[1], ends[1]])),
            np.concatenate([old.costs, listed.costs]),
        )
        self._arc_shards[end.link] = np.concatenate([self._arc_shards[end.link], listed.shards])

    def _activate(self, node: int, keys: Keys) -> Ints:
        numbers, fresh = self.candidates[node].add(keys)
        if not len(fresh):
            return numbers
        roles = self.borders.roles(keys[fresh]) if self.borders else None
        for topic in self.topics[node]:
            if topic != node and self.is_path(self.pattern.end(topic).link):
                unlisted = np.zeros((len(self.plan.sizes), len(fresh)), np.uint8)
            else:
                unlisted = self.unasked(topic, len(fresh), roles)
            self.unlisted[topic] = np.concatenate([self.unlisted[topic], unlisted], axis=1)
            self._unlisted_floors.pop(topic, None)
        self._node_costs.pop(node, None)
        return numbers

    def _price(self, node: int) -> NodeCosts:
        keys, rows, blanks = self.candidates[node].keys, self._rows[node], self.pattern.blanks[node]
        # With an id term every shard that mentions a node sends a row for it.
        rowless = np.inf if self.pattern.pins[node] else float(blanks.sum())
        unlisted = self.unlisted_floors(node)
        if node in self.plan.ragged:
            known = np.full(len(keys), rowless)
            if rows.batches:
                blanks = np.append(blanks, np.inf) if self.pattern.pins[node] else blanks
                same_row = self.pattern.same_row[node]
                filled = cheapest_rows(*rows.joined()[1:], blanks, len(keys), same_row)
                known = np.minimum(known, filled)
        elif self.home is not None:
            known = rows.cheapest(len(keys), rowless)
        else:
            known = rows.cheapest(len(keys), rowless)
            # Rows of this share come in order as seeds, so no cheaper one can still be unlisted.
            following = self.next_seed[node].min()
            if self._share.of > 1:
                following = np.where(
                    keys % np.uint64(self._share.of) == self._share.index, following, 0
                )
            unlisted = np.maximum(unlisted, following)
        floors = np.minimum(known, unlisted)
        for topic in self.topics[node]:
            if (probe := self.pattern.probe(topic)) and not probe.attribute:
                forbidden = self.items(self.pattern.end(topic).link)[0].numbers
                floors[forbidden] = known[forbidden] = np.inf
        if len(self._banned):
            banned = self.candidates[node].find(self._banned)
            floors[banned[banned >= 0]] = known[banned[banned >= 0]] = np.inf
        return NodeCosts(floors, known)


class Numbering:
    def __init__(self) -> None:
        self.keys: Keys = np.empty(0, np.uint64)
        self._sorted: Keys = self.keys
        self._numbers: Ints = np.empty(0, np.intp)

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, keys: Keys) -> Ints:
        """Each key's number, or -1."""
        found = locate(self._sorted, keys)
        return np.where(found >= 0, self._numbers[found], -1) if len(self.keys) else found

    def add(self, keys: Keys) -> tuple[Ints, Ints]:
        """Each key's number, and for each new number the position of a key that has it."""
        order = keys.argsort()
        ordered = keys[order]
        heads = run_heads(ordered)
        unique = ordered[heads]
        numbers = self.find(unique)
        fresh = np.flatnonzero(numbers < 0)
        if len(fresh):
            numbers[fresh] = np.arange(len(self.keys), len(self.keys) + len(fresh))
            self.keys = np.concatenate([self.keys, unique[fresh]])
            both = np.concatenate([self._sorted, unique[fresh]])
            merge = both.argsort(kind="stable")
            self._sorted = both[merge]
            self._numbers = np.concatenate([self._numbers, numbers[fresh]])[merge]
        result = np.empty(len(keys), np.intp)
        result[order] = numbers[heads.cumsum() - 1]
        return result, order[heads][fresh]
