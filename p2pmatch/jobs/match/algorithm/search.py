"""One searcher: a state machine that is given replies and returns requests.

Each `step` takes in whatever replies have come, renews the beliefs, collects matches, and asks what
the floors leave open, best belief first. It never waits for a shard; see `candidates`.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from functools import partial

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.jobs.match.algorithm import asking
from p2pmatch.jobs.match.algorithm.asking import Asked, Want
from p2pmatch.jobs.match.algorithm.borders import Borders
from p2pmatch.jobs.match.algorithm.candidates import BYTES_AN_ARC, CandidateGraph
from p2pmatch.jobs.match.algorithm.collector import Collector, ShapeSearch
from p2pmatch.jobs.match.algorithm.dive import Dive
from p2pmatch.jobs.match.algorithm.floors import Floors, both
from p2pmatch.jobs.match.algorithm.heard import Heard
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.likely import MOST_LIKELY, likely_disjoint, merged
from p2pmatch.jobs.match.algorithm.pattern import NOTHING, Pattern, check_memory
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.questions import Lookahead, Reply, Request, Seeds, Share
from p2pmatch.jobs.match.algorithm.ranking import Found, Goal
from p2pmatch.jobs.match.algorithm.schedule import first_rank
from p2pmatch.jobs.match.algorithm.shapes import shapes_of
from p2pmatch.jobs.match.algorithm.stages import Stages
from p2pmatch.jobs.match.algorithm.walking import Walkers
from p2pmatch.jobs.match.algorithm.windows import Windows

_FEW_REMOTE, _FEW_LOCAL = 32, 2048
"""Up to this many questions cost less to ask at once than a further step would."""
_FEW_ACROSS = 256
"""The same at home, where a further step costs a frame to each neighbour."""
_MOST_REMOTE, _MOST_LOCAL = 20_000, 1 << 20
"""Questions in one step: bounds the size of a reply, and the memory of a step."""
_LARGE_PATTERN = 12
"""Nodes from which floors alone are slow to reach a noisy match, so that the dive may relax."""
_FIRST_TIED_QUOTA, _TIED_GROWTH = 32, 1.4
"""Where every part has many perfect candidates, a few of them may end the search. So the first
steps ask others little, and follow the best beliefs deep instead of wide."""
_FEWEST_PLACES = 64
_FIRST_FAN_OUT = 32
_SAMPLED_ALWAYS = 20_000
"""Up to this many arcs, matches are collected at every step; then whenever the graph has grown."""


class Search:
    """Finds the cheapest matches whose seeds lie in one share.

    After every step, each match of the share that costs less than `floor` has been collected, and
    each collected match is real. Beliefs only choose the order of questions; nothing but a floor
    discards a candidate. So late, repeated or missing replies can delay `finished`, but never make
    it true too soon.
    """

    def __init__(
        self,
        pattern: Pattern,
        plan: Plan,
        goal: Goal,
        share: Share,
        memory: int,
        borders: Borders | None = None,
    ) -> None:
        self.pattern, self.goal, self.share, self.memory = pattern, goal, share, memory
        self.graph = CandidateGraph(pattern, plan, share, borders)
        self.alone = share.of == 1 and not plan.at_home
        """No other searcher has seeds, so this one goes from stage to stage unbidden."""
        self.collector = Collector(self.graph, goal, memory)
        self.dive = Dive(self.graph) if self.collector.ranks else None
        self.lost: set[int] = set()
        self.steps = 0
        self.resting = False
        """Nothing is left to do at this stage."""
        rank = first_rank(plan)
        offers = np.array([profile.costs() for profile in plan.profiles])
        self._shapes = [
            ShapeSearch(self.graph, shape, offers, rank) for shape in shapes_of(pattern)
        ]
        self._walkers, self._windows = Walkers(self.graph), Windows(self.graph, self._shapes)
        tied = bool(self.dive) and plan.is_tied(pattern)
        self._tied_quota = _FIRST_TIED_QUOTA if tied else math.inf
        self._likely: Found | None = None
        self._likely_is_news = self._on_trail = False
        self.holders: dict[int, Holder] = {}
        self._inbox: list[tuple[Asked, Reply]] = []
        self._dive_steps = self._sampled_arcs = 0
        self._fan_out = _FIRST_FAN_OUT if self.dive else 0
        self.stages = Stages(self._shapes, rank, self.collector.limit, tied=tied)
        if self.dive:
            self._next_stage()
        else:
            self.stages.go_all_the_way()

    @property
    def floor(self) -> float:
        """Every match of this share that costs less has been collected."""
        return min(max(search.settled, search.shape.penalty) for search in self._shapes)

    @property
    def finished(self) -> bool:
        return all(max(q.settled, q.shape.penalty) >= self.collector.bound(q) for q in self._shapes)

    @property
    def final_bound(self) -> float:
        """No match that costs this much will ever be wanted, unless a shard is lost."""
        return self._loosest_bound() if self.goal.divisible(self.pattern) else self.collector.limit

    @property
    def has_work(self) -> bool:
        """Whether another step would do something even if no further reply came."""
        return bool(self._inbox) or any(search.join for search in self._shapes)

    def adopt(self, shard: int, holder: Holder) -> None:
        """Answer a shard's questions in this process from now on."""
        self._take_replies()
        self.holders[shard] = holder
        # This holder may list tied seeds in another order.
        self.graph.seeds_taken[:, shard] = 0

    def steer(self, bound: float, stage: int) -> None:
        """Take the cost to beat, and leave to go on, from the originator."""
        self.collector.outside_bound = min(self.collector.outside_bound, bound)
        while self.stages.number < stage:
            self._next_stage()
            if self.graph.home is not None:
                self.stages.leap(self._loosest_bound(), ahead=1)
        self.resting = False

    def hear(self, asked: Asked, reply: Reply) -> None:
        self._inbox.append((asked, reply))
        if sum(len(answer.far) for answer in reply.answers) > _FEW_LOCAL:
            self._check_memory()

    def withdraw(self, shard: int) -> None:
        """Take a lost shard's messages back out."""
        self.lost.add(shard)
        self.graph.withdraw(shard)
        self._walkers.withdraw(shard)
        if self.dive:
            for topic in range(self.pattern.topics):
                self.dive.note_delay(topic, slice(None), self.steps)
        self.collector.reset()
        self._likely = None
        self._collect_again()

    def news(self) -> Found | None:
        """See `Collector.news`. The keys include each link's bridging nodes."""
        found = self.collector.news()
        if self._likely and self.resting and self.finished:
            found, self._likely = self.collector.listed(), None
        elif self._likely and (found or self._likely_is_news):
            found, self._likely_is_news = self._with_likely(self._likely), False
        return self._walkers.bridged(found) if found is not None and self._walkers else found

    def step(self, busy: Collection[int] = ()) -> list[Asked]:
        """Requests for shards that are neither `busy` nor answered in this process."""
        self._take_replies()
        self._check_memory()
        self._windows.update(self._loosest_bound())
        if self.dive:
            self.dive.update()
            self._leap()
        self.steps += 1
        dive = dict(self.dive.budgets()) if self.dive and self._is_diving() else {}
        self._dive_steps -= bool(dive) and not busy
        wants, free = asking.wants_of(self.graph, {}, dive), self._is_local()
        relaxed = bool(self.dive and self.dive.relaxed)
        if self._on_trail and not wants:
            self._look_for_likely()
        self._on_trail = relaxed and bool(wants)
        # Where asking is free, a narrow dive is soon over, and collecting can wait for its end. A
        # relaxed one goes first in any case, since its matches lie far beyond the horizon.
        if self._on_trail:
            return self._ask(wants, self._unlisted_cutoffs(), busy)
        if free and 0 < asking.total(wants) <= self.stages.quota / 2:
            return self._ask(wants, {}, busy)
        proof, cutoffs = self._advance_shapes()
        wants = asking.wants_of(self.graph, proof, dive if self._is_diving() else {})
        if wants or cutoffs:
            return self._ask(wants, cutoffs, busy)
        if all(search.settled >= self._horizon_of(search) for search in self._reached()):
            self._conclude_stage()
        return []

    def _look_for_likely(self) -> None:
        k, beliefs, first = self.goal.k or 0, self._beliefs(), self._shapes[0]
        wanted = self.goal.distinct == "disjoint" and 1 < k <= MOST_LIKELY
        if wanted and beliefs and first.shape.served and not self.finished:
            found = likely_disjoint(
                self.graph, first.symmetry, beliefs, k, self.collector.limit, self.memory
            )
            self._likely, self._likely_is_news = self._with_likely(found), True

    def _with_likely(self, more: Found) -> Found:
        """The collector's list with these, and any earlier likely ones, wherever they fit."""
        parts = [self.collector.listed(), more, *filter(None, [self._likely])]
        return merged(self.pattern, parts, self.goal.k)

    def _unlisted_cutoffs(self) -> dict[int, float]:
        """Those of the likeliest shape, at this stage's horizon, under which seeds are to come."""
        first, following = self._shapes[0], self.graph.next_seed.min(axis=1)
        horizon = self._horizon_of(first)
        cutoffs = first.schedule.cutoffs(horizon) if first.reaches(horizon) else {}
        return {part: cutoff for part, cutoff in cutoffs.items() if following[part] < cutoff}

    def _beliefs(self) -> list[Floats] | None:
        return self.dive.beliefs.smoothed if self.dive else None

    def _reached(self) -> list[ShapeSearch]:
        return [search for search in self._shapes if search.shape.penalty < self.stages.horizon]

    def _horizon_of(self, search: ShapeSearch) -> float:
        return min(self.stages.horizon, self.collector.bound(search))

    def _loosest_bound(self) -> float:
        return self.collector.bound(self._shapes[0])

    def _leap(self) -> None:
        # At home, a cost to beat is loose until every searcher has reported a stage's finds.
        if self.graph.home is None:
            self.stages.leap(
                self._loosest_bound(), ahead=0 if self.dive and self.dive.relaxed else 2
            )

    def _is_diving(self) -> bool:
        return self._dive_steps > 0 and self.stages.horizon < self._loosest_bound()

    def _is_local(self) -> bool:
        return len(self.holders.keys() | self.lost) == len(self.graph.plan.sizes)

    def _next_stage(self) -> None:
        self.stages.advance()
        large = self.pattern.size >= _LARGE_PATTERN
        if self.dive and large and self.stages.number > 1 and self._finds_nothing_good(self.dive):
            # A large pattern spreads a stage's seeds so thinly that a noisy copy gets none.
            for _ in range(
                min(self.pattern.size // _LARGE_PATTERN, 2) * (self.alone and not self.dive.relaxed)
            ):
                self.stages.advance()
            self.dive.relax(max(int(self.stages.quota) // (8 * self.pattern.size), _FEWEST_PLACES))
        self._dive_steps = (4 * self.pattern.size + 4) * (1 if self.graph.home is None else 3)

    def _finds_nothing_good(self, dive: Dive) -> bool:
        best = self.collector.listed().costs.min(initial=self.collector.outside_bound)
        return bool(dive.relaxed or best > dive.par)

    def _conclude_stage(self) -> None:
        self._look_for_likely()
        if self.finished and self.collector.next_round():
            self._collect_again()
        elif self.alone and not self.finished:
            self._next_stage()
        else:
            self.resting = True

    def _collect_again(self) -> None:
        self.resting, self._sampled_arcs = False, 0
        for search in self._shapes:
            search.settled, search.join = 0.0, None

    def _advance_shapes(self) -> tuple[dict[int, Floats], dict[int, float]]:
        """Collect what can be. Returns the budgets by topic, and cut-offs, that are still open."""
        budgets: dict[int, Floats] = {}
        cutoffs: dict[int, float] = {}
        arcs = self.graph.arc_count
        sampling = not self.goal.count or self.dive is not None
        sampling &= arcs < _SAMPLED_ALWAYS or arcs > 1.5 * self._sampled_arcs
        if sampling:
            self._sampled_arcs = arcs
        for search in self._reached():
            collected = 0.0
            if search.join:
                self.collector.resume(search)
                continue
            if sampling and search.reaches(self._horizon_of(search)):
                effort = 4096 + 8 * int(min(self.stages.quota, _MOST_REMOTE))
                collected = self.collector.sample(search, self._beliefs(), effort)
                self._leap()
            horizon = self._horizon_of(search)
            if not search.reaches(horizon):
                search.settled = max(search.settled, horizon)
            elif search.settled < horizon:
                self._prove(search, horizon, collected, budgets, cutoffs)
        return budgets, cutoffs

    def _prove(
        self,
        search: ShapeSearch,
        horizon: float,
        collected: float,
        budgets: dict[int, Floats],
        cutoffs: dict[int, float],
    ) -> None:
        of_shape = partial(Floors, self.graph, search.folded, search.tree, search.schedule, horizon)
        floors, unexplored = of_shape(), []
        openings = list(floors.openings())
        # The second floor doubles the work, which pays only where it spares questions to others.
        if openings and not self._is_local():
            openings = list(both(openings, of_shape(plain=True).openings()))
        for opening in openings:
            unexplored.append(float(opening.floors.min()))
            earlier = budgets.get(opening.topic)
            budgets[opening.topic] = (
                opening.budgets if earlier is None else np.maximum(earlier, opening.budgets)
            )
        following = self.graph.next_seed.min(axis=1)
        for part, cutoff in floors.cutoffs.items():
            if following[part] < cutoff:
                cutoffs[part] = max(cutoffs.get(part, 0.0), cutoff)
                unexplored.append(
                    float(search.schedule.floors(part, following[part : part + 1])[0])
                )
        search.settled = max(search.settled, min(horizon, collected, *unexplored))
        if not unexplored and search.settled < horizon:
            self.collector.exhaust(search, floors, self._beliefs())

    def _ask(
        self, wants: list[Want], cutoffs: dict[int, float], busy: Collection[int]
    ) -> list[Asked]:
        idle = [
            s for s in range(len(self.graph.plan.sizes)) if s not in busy and s not in self.lost
        ]
        free, few = self._is_local(), _FEW_REMOTE
        if (home := self.graph.home) is not None:
            # Nothing is sent until the own shard has said all it can, for that rules most out.
            near, few = asking.open_at(self.graph, wants, home), _FEW_ACROSS
            if near or cutoffs:
                wants, idle, free = near, [home], True
        few, most = (_FEW_LOCAL, _MOST_LOCAL) if free else (few, _MOST_REMOTE)
        if not free and self._tied_quota < math.inf:
            most, self._tied_quota = (
                min(most, int(self._tied_quota)),
                self._tied_quota * _TIED_GROWTH,
            )
        quota = int(min(self.stages.quota, most))
        if asking.total(wants) > few and not self._on_trail:
            wants = asking.one_at_a_time(self.graph, wants, self.dive, few=few, sparingly=not free)
        room = quota - asking.total(wants)
        if room < 0:
            wants = asking.best_believed(self.graph, wants, self._beliefs(), quota)
        if room < 0 or cutoffs:
            self.stages.widen()
        asked = self._requests(idle, wants)
        if room > quota // 2:
            asking.add_seed_questions(asked, self.graph, cutoffs, room)
        requests = [each for each in asked.values() if each.request.questions or each.request.seeds]
        for each in requests:
            if each.shard in self.holders:
                self.hear(each, self.holders[each.shard].reply(each.request))
        if free:
            self._price_at_once()
        remote = [each for each in requests if each.shard not in self.holders]
        if remote and (borders := self.graph.borders):
            lookahead = self._lookahead()
            for each in remote:
                each.request.border_token = borders.plan.token(each.shard)
                each.request.lookahead = lookahead
        return remote

    def _lookahead(self) -> Lookahead:
        """The questions that will follow are those along the likeliest shape's tree."""
        pattern, first = self.pattern, self._shapes[0]
        allowed = np.array(
            self.dive.pars if self.dive and self._is_diving() else [0.0] * pattern.parts
        )
        if first.reaches(horizon := self._horizon_of(first)):
            for part, cutoff in first.schedule.cutoffs(horizon).items():
                allowed[part] = max(allowed[part], cutoff)
        return asking.lookahead(self.graph, first.tree, allowed, self._windows.topics)

    def _requests(self, shards: list[int], wants: list[Want]) -> dict[int, Asked]:
        asked = {s: Asked(s, Request(self.share, self._fan_out), self.steps) for s in shards}
        graph = self.graph
        for want in sorted(wants, key=lambda want: want.topic):
            keys, unlisted = (
                graph.candidates[self.pattern.near(want.topic)].keys,
                graph.unlisted[want.topic],
            )
            if walker := self._walkers.get(want.topic):
                numbers, levels = walker.walk(want.numbers, want.levels)
                want = Want(want.topic, numbers, levels)
                keys, unlisted = walker.nodes.keys, walker.unlisted
            windows, by_term = self._windows.of(want.topic), want.topic in graph.plan.ragged
            asking.add_questions(asked, want, keys, unlisted, windows, by_term=by_term)
        return asked

    def _price_at_once(self) -> None:
        """Where asking is free, new candidates need no step of their own to learn their costs."""
        known = list(map(len, self.graph.candidates))
        seeded = any(asked.request.seeds for asked, _ in self._inbox)
        self._take_replies()
        wants = []
        for node, start in enumerate(known):
            if len(numbers := np.arange(start, len(self.graph.candidates[node]))):
                if seeded:
                    numbers = numbers[~self.graph.node_costs(node).exact[start:]]
                levels = np.full(len(numbers), NOTHING, np.uint8)
                wants.append(Want(node, numbers, levels))
        for each in self._requests(sorted(self.holders.keys() - self.lost), wants).values():
            self.hear(each, self.holders[each.shard].reply(each.request))

    def _take_replies(self) -> None:
        answers: defaultdict[int, list[Heard]] = defaultdict(list)
        pages: defaultdict[int, list[tuple[int, int, Seeds]]] = defaultdict(list)
        inbox = [item for item in self._inbox if item[0].shard not in self.lost]
        self._inbox = []
        told = [(a.shard, r.named(), r.sharers) for a, r in inbox if r.sharers is not None]
        if told and self.graph.borders:
            self.graph.borders.learn(told)
        for asked, reply in inbox:
            request = asked.request
            for question, numbers, answer in zip(
                request.questions, asked.numbers, reply.answers, strict=True
            ):
                answers[question.topic].append(
                    self._windows.vet(question, Heard(asked.shard, numbers, answer))
                )
                if self.dive and question.topic not in self._walkers:
                    self.dive.note_delay(question.topic, numbers, self.steps - asked.step)
                if request.fan_out and (answer.unlisted < question.budgets).any():
                    self._fan_out = max(self._fan_out, min(2 * request.fan_out, 1 << 40))
            for page, seeds in zip(request.seeds, reply.seeds, strict=True):
                pages[page.part].append((asked.shard, page.start, seeds))
        for part, listed in pages.items():
            self.graph.hear_seeds(part, listed)
        for topic, heard in answers.items():
            if topic in self._walkers:
                self._walkers[topic].hear(heard)
            else:
                self.graph.hear(topic, heard)
        for asked, reply in inbox:
            for question, answer in reply.further:
                self.graph.hear_unasked(asked.shard, question, answer)
        self._walkers.renew()

    def _check_memory(self) -> None:
        """Counts the replies that have yet to be taken in, so as to refuse before they are."""
        items = sum(len(answer.far) for _, reply in self._inbox for answer in reply.answers)
        check_memory(self.graph.nbytes + self.collector.nbytes + BYTES_AN_ARC * items, self.memory)
