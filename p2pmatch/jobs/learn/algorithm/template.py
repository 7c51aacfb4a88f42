"""A pattern while it is learned: a part for each role and link. Fusing and joining patterns."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from p2pmatch.jobs.learn.algorithm.parts import Part, Trait

_APART = 1.5
"""Two means are of one kind within this many of their combined standard deviations."""
_MOST_TRIES = 2000
"""Of assignments when one pattern is sought in another. Only very regular patterns need more."""


class TemplateLink(NamedTuple):
    """A link between two roles."""

    source: int
    target: int
    part: Part
    directed: bool = True


class RouteStep(NamedTuple):
    """Following a link from its end at `side`. It `closes` if both its roles are placed by then."""

    link: int
    side: int
    near: int
    far: int
    closes: bool


@dataclass(frozen=True)
class Template:
    roles: tuple[Part, ...]
    links: tuple[TemplateLink, ...]

    @classmethod
    def of(cls, parts: Sequence[Part], ends: Sequence[tuple[int, int]]) -> "Template":
        """From each role's part and then each link's, and the two roles of each link."""
        count = len(parts) - len(ends)
        links = (TemplateLink(*pair, part) for pair, part in zip(ends, parts[count:], strict=True))
        return cls(tuple(parts[:count]), tuple(links))

    @property
    def ends(self) -> list[tuple[int, int]]:
        return [link[:2] for link in self.links]

    @property
    def parts(self) -> tuple[Part, ...]:
        return (*self.roles, *(link.part for link in self.links))

    def with_parts(self, parts: Sequence[Part]) -> "Template":
        count = len(self.roles)
        links = zip(self.links, parts[count:], strict=True)
        return Template(tuple(parts[:count]), tuple(link._replace(part=p) for link, p in links))

    def only(self, other: "Template") -> "Template":
        """With just the fields that the other, of the same shape, has in each part."""
        fields = ({trait.field for trait in part} for part in other.parts)
        pairs = zip(self.parts, fields, strict=True)
        return self.with_parts([tuple(t for t in part if t.field in kept) for part, kept in pairs])

    def route(self, root: int) -> list[RouteStep]:
        """Every link, outwards from a role, closing each cycle as soon as it can be."""
        placed, steps, left = {root}, [], list(range(len(self.links)))
        while left:
            number = max(left, key=lambda n: sum(end in placed for end in self.links[n][:2]))
            left.remove(number)
            source, target = self.links[number][:2]
            side = int(source not in placed)
            near, far = (target, source) if side else (source, target)
            steps.append(RouteStep(number, side, near, far, far in placed))
            placed.add(far)
        return steps

    def without(self, role: int) -> "Template":
        links = (
            link._replace(
                source=link.source - (link.source > role), target=link.target - (link.target > role)
            )
            for link in self.links
            if role not in link[:2]
        )
        return Template(self.roles[:role] + self.roles[role + 1 :], tuple(links))

    def joined(self, role: int, other: "Template", at: int) -> "Template":
        """Both patterns, with the role `at` of the other played by our `role`."""
        added = [each for each in range(len(other.roles)) if each != at]
        place = {at: role} | {old: new for new, old in enumerate(added, len(self.roles))}
        links = (t._replace(source=place[t.source], target=place[t.target]) for t in other.links)
        return Template(
            (*self.roles, *(other.roles[each] for each in added)), (*self.links, *links)
        )


@dataclass(frozen=True)
class Proposal:
    """A pattern that some shards learned on their own."""

    template: Template
    instances: float
    gain: float
    shards: frozenset[int] = frozenset()


def alike(one: Part, other: Part) -> bool:
    """Whether the traits that both have agree."""
    theirs = {trait.field: trait for trait in other}
    return all(
        abs(trait.value - rival.value) <= _APART * math.hypot(trait.spread, rival.spread)
        for trait in one
        if (rival := theirs.get(trait.field))
    )


def embed(small: Template, large: Template) -> list[int] | None:
    """For each part of `small`, a part of `large` that is of its kind, if it lies within."""
    steps = small.route(0)

    def extend(roles: dict[int, int], links: dict[int, int]) -> Iterator[list[int] | None]:
        if len(links) == len(steps):
            yield [roles[role] for role in sorted(roles)] + [
                len(large.roles) + links[link] for link in sorted(links)
            ]
            return
        yield None
        step = steps[len(links)]
        for number, link in enumerate(large.links):
            near, far = (link.target, link.source) if step.side else link[:2]
            free = roles[step.far] == far if step.closes else far not in roles.values()
            if (
                near == roles[step.near]
                and free
                and _within(small.links[step.link].part, link.part)
                and _within(small.roles[step.far], large.roles[far])
            ):
                yield from extend(roles | {step.far: far}, links | {step.link: number})

    starts = (r for r, part in enumerate(large.roles) if _within(small.roles[0], part))
    tries = (found for start in starts for found in extend({0: start}, {}))
    return next(filter(None, islice(tries, _MOST_TRIES)), None)


def covers(large: Template, small: Template) -> bool:
    """Whether nearly every link of `small`, with its two roles, is like one of `large`."""
    alone = (
        Template((small.roles[a], small.roles[b]), (TemplateLink(0, 1, part),))
        for a, b, part, _ in small.links
    )
    return sum(bool(embed(link, large)) for link in alone) >= 0.9 * len(small.links)


def _within(small: Part, large: Part) -> bool:
    fields = {trait.field for trait in large}
    return 2 * sum(trait.field in fields for trait in small) >= len(small) and alike(small, large)


def fuse(proposals: Sequence[Proposal]) -> list[Proposal]:
    """Pool the proposals of one kind (D-SPACE 3.4.1, unified learning). The best come first."""
    fused: list[Proposal] = []
    for new in sorted(proposals, key=lambda p: (-sum(map(len, p.template.parts)), -p.gain)):
        for position, old in enumerate(fused):
            comparable = len(old.template.links) == len(new.template.links)
            if (
                comparable
                and not old.shards & new.shards
                and (places := embed(new.template, old.template))
            ):
                fused[position] = _pooled(old, new, places)
                break
        else:
            fused.append(new)
    return sorted(fused, key=lambda proposal: -proposal.gain)


def _pooled(old: Proposal, new: Proposal, places: Sequence[int]) -> Proposal:
    parts, weight = list(old.template.parts), new.instances / (old.instances + new.instances)
    for place, part in zip(places, new.template.parts, strict=True):
        traits = {trait.field: trait for trait in part}
        for trait in parts[place]:
            traits[trait.field] = _blend(trait, traits.get(trait.field, trait), weight)
        parts[place] = tuple(sorted(traits.values()))
    return replace(
        old,
        template=old.template.with_parts(parts),
        instances=old.instances + new.instances,
        gain=old.gain + new.gain,
        shards=old.shards | new.shards,
    )


def _blend(one: Trait, other: Trait, weight: float) -> Trait:
    """The mean and spread of both samples together, of which `other` makes up `weight`."""
    gap = other.value - one.value
    variance = (1 - weight) * (one.spread**2 + weight * gap**2) + weight * other.spread**2
    share = one.share + weight * (other.share - one.share)
    return Trait(one.field, one.value + weight * gap, math.sqrt(variance), share)
