"""Prices listed matches again from their rows and edges alone, term by term.

This shares nothing with the search but the query itself, so it also confirms each match.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, pairwise

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.errors import P2PMatchError
from p2pmatch.graph.column import Column
from p2pmatch.graph.strings import Strings, keys_of
from p2pmatch.jobs.match.algorithm.evidence import Evidence
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.results import (
    ConditionCost,
    Match,
    MatchedEdge,
    MatchedLink,
    MatchedNode,
    TermCost,
)
from p2pmatch.jobs.match.algorithm.verdicts import (
    DECIMALS,
    Cells,
    chosen_values,
    edge_costs,
    judge_conditions,
)
from p2pmatch.query.costs import blank_price, mismatches, price
from p2pmatch.query.expressions import Variable
from p2pmatch.query.model import Term, null_cost
from p2pmatch.query.writing import term_to_text

Peers = tuple[str, ...]
_Edge = tuple[str, str, Cells, Peers]


class _Dictionaries:
    """Each attribute's values in many rows, so that each is parsed once however many terms ask."""

    def __init__(self, rows: Sequence[Cells]) -> None:
        self._rows = rows
        self._known: dict[str, tuple[dict[str, int], Strings]] = {}

    def column(self, name: str, rows: Sequence[Cells]) -> Column:
        if name not in self._known:
            values = sorted({"", *(row.get(name, "") for row in self._rows)})
            self._known[name] = dict(zip(values, count())), Strings.of(values)
        codes, strings = self._known[name]
        return Column(np.array([codes[row.get(name, "")] for row in rows], np.intp), strings)


def judge(
    terms: Sequence[Term], rows: Sequence[Cells], among: _Dictionaries | None = None
) -> list[list[TermCost]]:
    """For each row, what each term found in it and cost."""
    among = among or _Dictionaries(rows)
    judged: list[list[TermCost]] = [[] for _ in rows]
    for term in terms:
        names = term.attributes
        columns = {name: among.column(name, rows) for name in names}
        found = mismatches(term, columns, len(rows))
        wanted = term_to_text(replace(term, weight=1.0, required=False)).partition(": ")[2]
        costs = price(term, found.table[found.codes]).tolist()
        for verdicts, row, cost in zip(judged, rows, costs, strict=True):
            if math.isnan(cost):
                verdicts.append(TermCost(term.name, wanted, None, blank_price(term)))
                continue
            pairs = (f"{name}: {row[name]}" for name in names if name in row)
            seen = row[term.name] if names == (term.name,) else ", ".join(pairs)
            verdicts.append(TermCost(term.name, wanted, seen, round(cost, DECIMALS) or cost))
    return judged


def _total(
    costs: Sequence[TermCost | ConditionCost | MatchedNode | MatchedEdge | MatchedLink],
) -> float:
    return round(math.fsum(each.cost for each in costs), DECIMALS)


class Explanation:
    """Everything that some shards said of some matches."""

    def __init__(self, pattern: Pattern, evidence: Sequence[tuple[Peers, Evidence]]) -> None:
        self._pattern = pattern
        rows: defaultdict[int, list[tuple[str, Cells, Peers]]] = defaultdict(list)
        edges: defaultdict[int, list[_Edge]] = defaultdict(list)
        identities: defaultdict[int, list[int]] = defaultdict(list)
        for peers, each in evidence:
            for node, name, cells in each.rows:
                rows[node].append((name, cells, peers))
            for link, source, target, cells in each.edges:
                edges[link].append((source, target, cells, peers))
            for link, source, target, cells, identity in each.chosen:
                edges[link].append((source, target, cells, peers))
                identities[link].append(identity)
        names = {row[0] for each in rows.values() for row in each}
        names.update(name for each in edges.values() for edge in each for name in edge[:2])
        self._ids = _by_key(sorted(names))
        self._rows = rows
        self._values = _Dictionaries(
            [row[2] for _, each in evidence for row in each.rows]
            + [edge[2] for each in edges.values() for edge in each]
        )
        self._nodes: list[dict[str, MatchedNode]] = [{} for _ in range(pattern.size)]
        self._edges = [
            self._cheapest_edges(n, edges[n], identities[n] or [0] * len(edges[n]))
            for n in range(len(pattern.query.links))
        ]

    def matches(self, keys: Keys) -> list[Match | None]:
        """None for a match with a node that no shard named."""
        for node in range(self._pattern.size):
            ids = {self._ids[key] for key in keys[:, node].tolist() if key in self._ids}
            self._nodes[node] = self._price_nodes(node, sorted(ids))
        norm = self._pattern.query.norm
        matches = [self._match(row, norm) for row in keys.tolist()]
        return self._with_conditions(matches, keys) if self._pattern.query.conditions else matches

    def _with_conditions(self, matches: list[Match | None], keys: Keys) -> list[Match | None]:
        pattern, query = self._pattern, self._pattern.query
        named = [n for n, link in enumerate(query.links) if link.name]
        served = {
            number: match
            for number, match in enumerate(matches)
            if match and all(match.links[link].edges for link in named)
        }
        keys, cells, parts = keys[list(served)], {}, {}
        for variable in dict.fromkeys(v for each in query.conditions for v in each.variables):
            number, name = variable.position, variable.attribute
            if name is None:
                # A link that is not detailed is only ever compared with itself.
                column = number if variable.part == "node" else 0
                parts[variable] = keys[
                    :, pattern.column(variable) if variable in pattern.choices else column
                ]
            elif variable.part == "link":
                edges = (match.links[number].edges[0] for match in served.values())
                cells[variable] = [edge.attributes.get(name, "") for edge in edges]
            else:
                ids = [self._ids[key] for key in keys[:, number].tolist()]
                rows = [row[:2] for row in self._rows[number]]
                cells[variable] = chosen_values(pattern, variable, rows, keys, ids)
        judged: list[Match | None] = [None] * len(matches)
        verdicts = judge_conditions(query, cells, parts, len(served))
        for (number, match), conditions in zip(served.items(), verdicts, strict=True):
            cost = _total([*match.details.values(), *match.links, *conditions])
            score = math.exp(-cost / query.norm)
            judged[number] = replace(match, cost=cost, score=score, conditions=conditions)
        return judged

    def _match(self, keys: list[int], norm: float) -> Match | None:
        pattern = self._pattern
        nodes_and_bridges = keys[: pattern.size] + keys[pattern.chosen :]
        if any(key and key not in self._ids for key in nodes_and_bridges):
            return None
        ids, details = [self._ids.get(key) for key in keys], {}
        for node, priced, name in zip(self._pattern.query.nodes, self._nodes, ids, strict=False):
            unmatched = name is None
            details[node.name] = (
                MatchedNode(None, null_cost(node.terms), (), {}, ())
                if unmatched
                else priced[str(name)]
            )
        links = tuple(self._link(number, ids, keys) for number in range(len(self._edges)))
        cost = _total([*details.values(), *links])
        nodes = {name: node.id for name, node in details.items()}
        return Match(cost, math.exp(-cost / norm), nodes, details, links)

    def _link(self, number: int, ids: list[str | None], keys: list[int]) -> MatchedLink:
        query = self._pattern.query
        link = query.links[number]
        names = query.nodes[link.source].name, query.nodes[link.target].name
        if link.absent:
            return MatchedLink(*names, "absent", 0.0)
        bridges = ids[self._pattern.bridge_columns(number)] if link.max_hops > 1 else []
        via = tuple(name for name in bridges if name is not None)
        detailed = number in self._pattern.compared
        identity = keys[self._pattern.column(Variable("link", number))] if detailed else 0
        path = [(*pair, identity) for pair in pairwise([ids[link.source], *via, ids[link.target]])]
        edges = tuple(self._edges[number][pair] for pair in path if pair in self._edges[number])
        if len(edges) < len(path):
            return MatchedLink(*names, "missing", null_cost(link.terms))
        return MatchedLink(*names, "served", _total(edges) + len(via), edges, via)

    def _cheapest_edges(
        self, number: int, edges: list[_Edge], identities: list[int]
    ) -> dict[tuple[str | None, str | None, int], MatchedEdge]:
        """By their ends, and by their identity if the link is detailed."""
        link = self._pattern.query.links[number]
        cheapest: dict[tuple[str | None, str | None, int], MatchedEdge] = {}
        least: dict[tuple[str, str, int], float] = {}
        extras = edge_costs(self._pattern.query, number, [edge[2] for edge in edges]).tolist()
        judged = judge(link.terms, [edge[2] for edge in edges], self._values)
        for (source, target, cells, peers), terms, extra, identity in zip(
            edges, judged, extras, identities, strict=True
        ):
            edge = MatchedEdge(source, target, _total(terms), tuple(terms), cells, peers)
            ways, cost = [(source, target, identity), (target, source, identity)], edge.cost + extra
            for pair in ways[: 1 if link.directed else 2]:
                known, best = cheapest.setdefault(pair, edge), least.setdefault(pair, cost)
                if cost < best or (cost == best and pair[0] == source != known.source):
                    cheapest[pair], least[pair] = edge, cost
                elif known is not edge and replace(known, peers=peers) == edge:
                    cheapest[pair] = replace(known, peers=tuple(sorted({*known.peers, *peers})))
        return cheapest

    def _price_nodes(self, node: int, ids: list[str]) -> dict[str, MatchedNode]:
        given = self._pattern.query.nodes[node].terms
        terms, pins = [t for t in given if t.name != "id"], [t for t in given if t.name == "id"]
        rows = self._rows[node]
        blank, *judged = judge(terms, [{}, *(cells for _, cells, _ in rows)], self._values)
        by_id: defaultdict[str, list[int]] = defaultdict(list)
        for position, row in enumerate(rows):
            by_id[row[0]].append(position)
        priced = {}
        for name, pinned in zip(ids, judge(pins, [{"id": n} for n in ids]), strict=True):
            mine = by_id[name]
            chosen, verdicts = _cheapest_row([judged[position] for position in mine], blank)
            cells = {k: v for n in mine for k, v in rows[n][1].items()}
            cells.update(rows[mine[chosen]][1] if mine else {})
            peers = tuple(sorted({peer for n in mine for peer in rows[n][2]}))
            verdicts = [*pinned, *verdicts]
            priced[name] = MatchedNode(name, _total(verdicts), tuple(verdicts), cells, peers)
        return priced


def _cheapest_row(rows: list[list[TermCost]], blank: list[TermCost]) -> tuple[int, list[TermCost]]:
    """The row that costs least once its gaps are filled from the others, and its terms."""
    if len(rows) < 2:
        return 0, rows[0] if rows else blank
    best = [
        min(column, key=lambda term: (term.found is None, term.cost))
        for column in zip(*rows, strict=True)
    ]
    filled = {
        position: [b if own.found is None else own for own, b in zip(row, best, strict=True)]
        for position, row in enumerate(rows)
        if any(term.found is not None for term in row)
    }
    return min(filled.items(), key=lambda item: _total(item[1]), default=(0, blank))


def _by_key(ids: list[str]) -> dict[int, str]:
    named: dict[int, str] = {}
    for key, name in zip(keys_of(ids).tolist(), ids, strict=True):
        if (other := named.setdefault(key, name)) != name:
            raise P2PMatchError(f"the ids {other!r} and {name!r} have the same key; rename one")
    return named
