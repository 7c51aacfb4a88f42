"""Chooses edges and values as the join places nodes, and judges each condition as soon as it can.

A partial match is still one assignment of nodes. It carries all its ways of choosing, and ends when
it has none, so a mapping is found once and at its cheapest. Ways that no later condition can tell
apart are thinned to the cheapest. An edge that no condition reads is chosen last, or only counted.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints, Keys, blocks, distinct, run_heads, spans
from p2pmatch.jobs.match.algorithm.groups import returned_columns
from p2pmatch.jobs.match.algorithm.join.graph import JoinGraph
from p2pmatch.jobs.match.algorithm.join.implied import implied_conditions
from p2pmatch.jobs.match.algorithm.join.options import choice_of, clashes
from p2pmatch.jobs.match.algorithm.join.partials import Partial, Ways
from p2pmatch.jobs.match.algorithm.join.ranges import Narrowing, SortedValues, best_narrowing
from p2pmatch.jobs.match.algorithm.join.steps import Step
from p2pmatch.jobs.match.algorithm.join.tables import ArcTable
from p2pmatch.jobs.match.algorithm.minplus import pair_codes
from p2pmatch.jobs.match.algorithm.pattern import check_memory
from p2pmatch.query.evaluation import Table, price_of
from p2pmatch.query.expressions import Condition, Variable

_SORTING_PAYS = 4
"""Options for each way, above which a binary search is quicker than trying them all."""


@dataclass
class _Move:
    """Making one choice, or only judging what a newly placed node has made ready."""

    choice: Variable
    conditions: list[Condition]
    narrowing: Narrowing | None
    live: set[Variable] = field(default_factory=set)
    """The choices that later moves read."""
    index: SortedValues | None = None


class Choosing:
    """For one order of the nodes. After `place`, a bound includes the cheapest way's cost."""

    def __init__(self, graph: JoinGraph, nodes: Sequence[int]) -> None:
        self._graph, self._options, pattern = graph, graph.options, graph.pattern
        self._at = {node: position for position, node in enumerate(nodes)}
        self._clashes = clashes(pattern, self._options)
        cells = {v: values for each in self._options.values() for v, values in each.cells.items()}
        implied = implied_conditions(pattern.joined, cells, lambda v: self._due(choice_of(v)))
        self._conditions = [*pattern.joined, *implied]
        self._pending = [*self._conditions, *self._clashes]
        self._known: set[Variable] = set()
        self._before: dict[int, set[Variable]] = {}
        self._entries: dict[int, tuple[SortedValues, Ints] | None] = {}
        read = {choice_of(v) for condition in pattern.joined for v in condition.variables}
        returned = returned_columns(pattern)
        early = [c for c in self._options if c in read or pattern.column(c) in returned]
        self._moves: list[list[_Move]] = []
        for position, node in enumerate(nodes):
            self._before[node] = set(self._known)
            due = [c for c in early if self._due(c) == position]
            moves = [self._move(choice) for choice in (Variable("node", node), *due)]
            self._moves.append(moves if moves[0].conditions else moves[1:])
        self._last = [self._move(choice) for choice in self._options if choice not in early]

    def place(self, partial: Partial, bound: float) -> Partial:
        """The partial matches that have a way, now that they have one more node."""
        moves, every = self._moves[len(partial.numbers) - 1], self._graph.pattern.every_edge
        if not (moves and len(partial)):
            return partial
        ways = partial.all_ways()
        for move in moves:
            ways = self._make(move, partial, ways, bound, None if every else 1)
        heads = run_heads(ways.owners)
        firsts, owners = np.flatnonzero(heads), heads.cumsum() - 1
        least, kept = np.minimum.reduceat(ways.costs, firsts), ways.owners[firsts]
        ways = Ways(owners, ways.chosen, ways.costs - least[owners])
        partial = replace(partial, ways=None).where(kept)
        return replace(partial, bounds=partial.bounds + least, ways=ways)

    def reach(self, step: Step, partial: Partial, bound: float) -> tuple[Ints, Ints] | None:
        """The partial matches and candidates that a step can join, if sorted values can say."""
        ways, parents = partial.ways, partial.numbers[self._at[step.parent]]
        if ways is None or step.table.sizes(parents).sum() <= _SORTING_PAYS * len(partial):
            return None
        if step.nodes[0] not in self._entries:
            self._entries[step.nodes[0]] = self._sort_arcs(step)
        if not (entries := self._entries[step.nodes[0]]):
            return None
        index, far = entries
        rows, starts, stops = index.stretches(
            parents[ways.owners], ways.chosen, lambda: self._budgets(partial, ways, bound)
        )
        pairs: list[Ints] = [np.empty(0, np.int64)]
        for block in blocks(stops - starts, 4 * self._graph.block):
            stretch, places = spans(starts[block], stops[block])
            pairs.append(distinct(pair_codes(ways.owners[rows[block][stretch]], far[places])))
        joined = distinct(np.concatenate(pairs)) if len(pairs) > 2 else pairs[-1]
        return joined >> 32, joined & 0xFFFFFFFF

    def finish(self, partial: Partial, bound: float, most: int | None) -> Ways:
        """Every choice of edges for complete matches, or at least each one's `most` cheapest."""
        ways = self._one_for_each_edge(partial.all_ways())
        for move in self._last:
            ways = self._make(move, partial, ways, bound, most)
        return ways

    def count(self, partial: Partial, bound: float) -> list[tuple[Partial, Ways, Floats]]:
        """As `finish`, but a way may stand for several, which differ in unread edges."""
        listed, parts = self._may_clash(partial), []
        if any(self._options[move.choice].extra.any() for move in self._last):
            listed[:] = True
        if listed.any():
            some, partial = (partial.where(np.flatnonzero(each)) for each in (listed, ~listed))
            ways = self.finish(some, bound, None)
            parts.append((some, ways, np.ones(len(ways))))
        ways, counts = self._one_for_each_edge(partial.all_ways()), np.ones(len(partial))
        for move in self._last:
            if (options := self._options[move.choice]).several:
                groups = options.groups(self._owners(move.choice, partial))
                counts *= options.starts[groups + 1] - options.starts[groups]
        return [*parts, (partial, ways, counts[ways.owners])]

    def keys(self, partial: Partial, ways: Ways, columns: Sequence[int]) -> Keys:
        """Some columns of the matches' keys, with a row for each way."""
        pattern, keys = self._graph.pattern, np.zeros((len(ways), len(columns)), np.uint64)
        for place, column in enumerate(columns):
            if column in self._at:
                keys[:, place] = partial.keys[self._at[column]][ways.owners]
            elif (
                column >= pattern.size
                and (c := pattern.choices[column - pattern.size]) in ways.chosen
            ):
                keys[:, place] = self._options[c].keys[ways.chosen[c]]
        return keys

    def _move(self, choice: Variable) -> _Move:
        cells = list(self._options[choice].cells) if choice in self._options else []
        narrowing = best_narrowing(cells, self._pending, self._known)
        self._known.add(choice)
        ready = [c for c in self._pending if self._known.issuperset(map(choice_of, c.variables))]
        self._pending = [each for each in self._pending if not any(each is c for c in ready)]
        live = {choice_of(variable) for each in self._pending for variable in each.variables}
        return _Move(choice, ready, narrowing, live)

    def _due(self, choice: Variable) -> int:
        return max(self._at[node] for node in self._nodes_of(choice))

    def _nodes_of(self, choice: Variable) -> tuple[int, ...]:
        if choice.part == "node":
            return (choice.position,)
        link = self._graph.pattern.links[choice.position]
        return link.source, link.target

    def _owners(self, choice: Variable, partial: Partial) -> Ints:
        first, *second = (partial.numbers[self._at[node]] for node in self._nodes_of(choice))
        return pair_codes(first, second[0]) if second else np.asarray(first)

    def _budgets(self, partial: Partial, ways: Ways, bound: float) -> Floats:
        """What a soft condition may cost before it is rounded."""
        return bound + self._graph.pattern.quantum - partial.bounds[ways.owners] - ways.costs

    def _make(
        self, move: _Move, partial: Partial, ways: Ways, bound: float, most: int | None
    ) -> Ways:
        if (options := self._options.get(move.choice)) is None:
            return self._judge(move, partial, ways, bound)
        groups = options.groups(self._owners(move.choice, partial))[ways.owners]
        rows: Ints = np.arange(len(ways))
        starts, stops, order = options.starts[groups], options.starts[groups + 1], None
        if move.narrowing and (stops - starts).sum() > _SORTING_PAYS * len(ways):
            if move.index is None:
                owners, values = (
                    run_heads(options.owners).cumsum() - 1,
                    options.cells[move.narrowing[0]],
                )
                move.index = SortedValues(owners, values, move.narrowing, self._options)
            rows, starts, stops = move.index.stretches(
                groups, ways.chosen, lambda: self._budgets(partial, ways, bound)
            )
            order = move.index.order
        parts: list[Ways] = []
        for block in [*blocks(stops - starts, 4 * self._graph.block)] or [slice(0)]:
            stretch, places = spans(starts[block], stops[block])
            some, picked = (
                ways.where(rows[block][stretch]),
                places if order is None else order[places],
            )
            chosen = {**some.chosen, move.choice: picked}
            some = Ways(some.owners, chosen, some.costs + options.extra[picked])
            parts.append(_thinned(self._judge(move, partial, some, bound), move.live, most))
            check_memory(24 * (len(chosen) + 2) * sum(map(len, parts)), self._graph.memory)
        return parts[0] if len(parts) == 1 else _thinned(Ways.concatenate(parts), move.live, most)

    def _judge(self, move: _Move, partial: Partial, ways: Ways, bound: float) -> Ways:
        for condition in move.conditions:
            costs = price_of(condition, self._table(condition, partial, ways), len(ways))
            if not condition.required:
                ways = replace(ways, costs=ways.costs + self._graph.pattern.snap(costs))
            elif costs.any():
                ways = ways.where(np.flatnonzero(costs == 0))
        if ways.costs.any():
            ways = ways.where(np.flatnonzero(partial.bounds[ways.owners] + ways.costs < bound))
        return ways

    def _table(self, condition: Condition, partial: Partial, ways: Ways) -> Table:
        return {
            v: partial.keys[self._at[v.position]][ways.owners]
            if (options := self._options.get(choice_of(v))) is None
            else (options.cells[v] if v.attribute else options.keys)[ways.chosen[choice_of(v)]]
            for v in condition.variables
        }

    def _one_for_each_edge(self, ways: Ways) -> Ways:
        """A node's several values make no further matches. Equal costs go by mark, on any split."""
        values = [c for c in self._options if c.part == "node" and self._options[c].several]
        if not (values and len(ways)):
            return ways
        ways = ways.where(np.lexsort([ways.chosen[choice] for choice in values]))
        return _thinned(ways, [choice for choice in ways.chosen if choice.part == "link"], 1)

    def _may_clash(self, partial: Partial) -> Bools:
        """The matches in which two links that must differ join the same data nodes."""
        found = np.zeros(len(partial), np.bool_)
        for clash in self._clashes:
            ends = (node for choice in clash.variables for node in self._nodes_of(choice))
            a, b, c, d = (partial.keys[self._at[node]] for node in ends)
            found |= ((a == c) & (b == d)) | ((a == d) & (b == c))
        return found

    def _sort_arcs(self, step: Step) -> tuple[SortedValues, Ints] | None:
        """A step's arcs by near end and by a value of their edge or far end, with the far ends."""
        node, link = step.nodes[0], Variable("link", step.entering.link)
        mine = [c for c in self._options if c == link or (c.part, c.position) == ("node", node)]
        variables = [variable for choice in mine for variable in self._options[choice].cells]
        narrowing = best_narrowing(variables, self._conditions, self._before[node])
        if narrowing is None or not isinstance(step.table, ArcTable):
            return None
        options = self._options[choice_of(narrowing[0])]
        values = options.cells[narrowing[0]]
        if narrowing[0].part == "link":
            near, far = options.ends(step.entering.side)
        else:
            near, far, _ = step.table.expand(np.arange(len(self._graph.keys[step.parent])))
            groups = options.groups(far)
            arcs, picked = spans(options.starts[groups], options.starts[groups + 1])
            near, far, values = near[arcs], far[arcs], values[picked]
        index = SortedValues(near, values, narrowing, self._options)
        return index, far[index.order]


def _thinned(ways: Ways, live: Collection[Variable], most: int | None) -> Ways:
    """The `most` cheapest of each match's ways that agree in the live choices. Ties keep order."""
    same = [ways.owners, *(options for choice, options in ways.chosen.items() if choice in live)]
    if most is None or len(same) > len(ways.chosen) or (np.diff(ways.owners) > 0).all():
        return ways
    order = np.lexsort([ways.costs, *reversed(same)])
    heads, places = run_heads(*(column[order] for column in same)), np.arange(len(order))
    return ways.where(order[places - np.flatnonzero(heads)[heads.cumsum() - 1] < most])
