"""The rules of matching as a slow program, for graphs of a few dozen nodes.

    python -m tools.acceptance.reference QUERY.json FOLDER [FOLDER ...]

Prints every mapping, cheapest first. Standard library only.
"""

import csv
import json
import math
import re
import sys
from collections import defaultdict
from functools import cache
from itertools import product
from pathlib import Path

from tools.acceptance import conditions
from tools.acceptance.conditions import fold, read_number, read_time, seconds

INF = math.inf
_parse = cache(conditions.parse)


class Graph:
    """The union of CSV shards."""

    def __init__(self, *folders):
        self.rows = defaultdict(list)
        self.edges = defaultdict(list)
        self.neighbours = defaultdict(set)
        for folder in map(Path, folders):
            for row in _table(folder / "nodes.csv"):
                self.rows[row.pop("id")].append(row)
            for row in _table(folder / "edges.csv"):
                source, target = row.pop("source"), row.pop("target")
                if row not in self.edges[source, target]:
                    self.edges[source, target].append(row)
                self.neighbours[source].add(target)
                self.neighbours[target].add(source)
        self.ids = sorted({*self.rows, *self.neighbours})


def _table(path):
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return [{k.lower(): v for k, v in row.items() if v} for row in csv.DictReader(file)]


def _terms(where):
    return {k.lower(): t if isinstance(t, dict) else {"equals": t} for k, t in where.items()}


def _in_seconds(term):
    """A term on dates as one on numbers, or None if it is not on dates."""
    if isinstance(term.get("near"), str):
        return {"near": read_time(term["near"]), "scale": seconds(term.get("scale", "1d"))}
    if any(isinstance(end, str) for end in term.get("between", ())):
        scale = {"scale": seconds(term["scale"])} if "scale" in term else {}
        return {"between": [end and read_time(end) for end in term["between"]], **scale}
    return None


def _levenshtein(a, b):
    last = list(range(len(b) + 1))
    for i, x in enumerate(a, 1):
        row = [i]
        for j, y in enumerate(b, 1):
            row.append(min(last[j] + 1, row[-1] + 1, last[j - 1] + (x != y)))
        last = row
    return last[-1]


def _jensen_shannon(wanted, seen):
    if sum(seen) <= 0 or min(seen) < 0:
        return 1.0
    pairs = [(p / sum(wanted), q / sum(seen)) for p, q in zip(wanted, seen, strict=True)]
    return max(0.0, sum(x * math.log2(2 * x / sum(pair)) for pair in pairs for x in pair if x) / 2)


def _kilometres(a, b):
    lat1, lon1, lat2, lon2 = map(math.radians, (*a, *b))
    h = math.sin((lat2 - lat1) / 2) ** 2
    h += math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    return 2 * 6371 * math.asin(min(1.0, math.sqrt(h)))


def _cell_mismatch(term, cell, normalise):
    x = read_number(cell)
    if "equals" in term:
        wanted = term["equals"] if isinstance(term["equals"], list) else [term["equals"]]
        return float(
            not any(
                normalise(w) == normalise(cell) if isinstance(w, str) else w == x for w in wanted
            )
        )
    if "like" in term:
        a, b = fold(term["like"]), fold(cell)
        return _levenshtein(a, b) / max(len(a), len(b), 1)
    if timed := _in_seconds(term):
        term, x = timed, read_time(cell)
    if x is None:
        return 1.0
    if "near" in term:
        return min(1.0, abs(x - term["near"]) / term.get("scale", abs(term["near"]) or 1))
    low, high = term["between"]
    gap = max(0, -INF if low is None else low - x, -INF if high is None else x - high)
    return min(1.0, gap / term["scale"]) if "scale" in term else float(gap > 0)


def mismatch(name, term, row):
    """From 0 to 1, or None where the row has no value for the term."""
    names = [k.lower() for k in term.get("mix") or term.get("around") or [name]]
    if not any(k in row for k in names):
        return None
    numbers = [read_number(row.get(k)) for k in names]
    if "mix" in term:
        return _jensen_shannon(list(term["mix"].values()), [x or 0.0 for x in numbers])
    if "around" in term:
        if None in numbers:
            return 1.0
        return min(1.0, _kilometres(term["around"].values(), numbers) / term["scale"])
    if "all" in term:
        return max(mismatch(name, {"equals": kind}, row) for kind in term["all"])
    cells = [*re.split("[|;]", row[name]), row[name]] if name == "label" else [row[name]]
    return min(_cell_mismatch(term, cell, str if name == "id" else fold) for cell in cells)


def _price(term, miss):
    miss = 1.0 if miss is None else miss
    return INF if term.get("required") and miss > 0 else miss * term.get("weight", 1)


def null_cost(where):
    return 1 + sum(term.get("weight", 1) for term in _terms(where).values())


def node_cost(graph, where, node):
    terms = _terms(where)
    pin = terms.pop("id", None)
    pinned = _price(pin, mismatch("id", pin, {"id": node})) if pin else 0.0
    table = [[mismatch(k, t, row) for k, t in terms.items()] for row in graph.rows.get(node, [])]
    table = [row for row in table if any(m is not None for m in row)] or [[None] * len(terms)]
    best = [
        min((m for m in column if m is not None), default=None)
        for column in zip(*table, strict=True)
    ]
    return pinned + min(
        sum(
            _price(t, b if m is None else m)
            for t, m, b in zip(terms.values(), row, best, strict=True)
        )
        for row in table
    )


def _between(graph, link, a, b):
    back = [] if link.get("directed", True) else graph.edges.get((b, a), [])
    return graph.edges.get((a, b), []) + back


def edges_for(graph, link, a, b):
    """Each edge that may serve the link, by what tells it from the others. None is any node."""
    ends = {(a, b)} if link.get("directed", True) else {(a, b), (b, a)}
    return {
        (source, target, n): edge
        for (source, target), edges in graph.edges.items()
        if any(x in (None, source) and y in (None, target) for x, y in ends)
        for n, edge in enumerate(edges)
    }


def edge_cost(link, edge):
    return sum(_price(t, mismatch(k, t, edge)) for k, t in _terms(link.get("where", {})).items())


def violates(graph, link, match):
    """Whether there is an edge where an absent link allows none."""
    names = link["source"], link["target"]
    if any(name is not None and match[name] is None for name in names):
        return False
    terms = _terms(link.get("where", {})).items()
    edges = edges_for(graph, link, *map(match.get, names)).values()
    return any(all(mismatch(k, t, edge) == 0 for k, t in terms) for edge in edges)


def link_cost(graph, link, a, b, hops=None):
    """The cheapest edge or path that serves the link; infinite where none does."""
    hops = hops or link.get("max_hops", 1)
    costs = [edge_cost(link, edge) for edge in _between(graph, link, a, b)]
    if hops > 1:
        costs += [
            link_cost(graph, link, a, via, 1) + 1 + link_cost(graph, link, via, b, hops - 1)
            for via in graph.neighbours.get(a, ())
        ]
    return min(costs, default=INF)


def _connected(nodes, pairs):
    reached = set(nodes[:1])
    for _ in nodes:
        reached |= {x for pair in pairs if reached & set(pair) for x in pair}
    return bool(nodes) and reached == set(nodes)


def cost(graph, query, match):
    """The cost of one match, {query node: id or None}; infinite where it is not allowed."""
    return min((price for price, _ in choices(graph, query, match)), default=INF)


def choices(graph, query, match, distinct_edges=False):
    """Each allowed (cost, {position of a link: edge}) for the links that a condition names.

    With `distinct_edges`, for every link that one edge must serve, and no two share an edge.
    """
    trees, links = _parse(query.get("where", "")), query.get("links", [])
    read = set().union(*map(conditions.reads, trees))
    named = {name for name, _ in read}
    if (cheapest := _cost_of_terms(graph, query, match)) == INF:
        return
    if any(node is None and name in named for name, node in match.items()):
        return
    options = {}
    for n, link in enumerate(links):
        if link.get("absent") or link.get("max_hops", 1) > 1:
            continue
        if distinct_edges or link.get("name") in named:
            ends = match[link["source"]], match[link["target"]]
            least = INF if None in ends else link_cost(graph, link, *ends)
            if least < INF:
                edges = edges_for(graph, link, *ends).items()
                options[n] = [(key, edge, edge_cost(link, edge) - least) for key, edge in edges]
            elif link.get("name") in named:
                return
    for picked in product(*options.values()):
        keys = [key for key, _, _ in picked]
        if distinct_edges and len(set(keys)) < len(keys):
            continue
        edges = {links[n].get("name"): each for n, each in zip(options, picked, strict=True)}
        cells = [_cells(graph, match, edges, *variable) for variable in read]
        total = cheapest + sum(extra for _, _, extra in picked)
        total += min(
            sum(conditions.price(tree, dict(zip(read, chosen, strict=True))) for tree in trees)
            for chosen in product(*cells)
        )
        if total < INF:
            yield total, dict(zip(options, keys, strict=True))


def _cells(graph, match, edges, name, attribute):
    """The values among which a match may choose."""
    if name not in match:
        key, edge, _ = edges[name]
        return [key if attribute is None else edge.get(attribute)]
    if attribute in (None, "id"):
        return [match[name]]
    return {row[attribute] for row in graph.rows.get(match[name], []) if attribute in row} or [None]


def _cost_of_terms(graph, query, match):
    matched = [k for k, node in match.items() if node is not None]
    if len({match[k] for k in matched}) < len(matched):
        return INF
    total, served, missing = 0.0, [], 0
    for k, where in query["nodes"].items():
        if match[k] is not None:
            total += node_cost(graph, where, match[k])
        elif any(term.get("required") for term in _terms(where).values()):
            return INF
        else:
            total += null_cost(where)
    for link in query.get("links", []):
        a, b, where = match.get(link["source"]), match.get(link["target"]), link.get("where", {})
        if link.get("absent"):
            if violates(graph, link, match):
                return INF
        elif None not in (a, b) and (price := link_cost(graph, link, a, b)) < INF:
            total += price
            served.append((link["source"], link["target"]))
        elif link.get("required"):
            return INF
        else:
            total, missing = total + null_cost(where), missing + 1
    allowed = missing <= query.get("max_missing", 0) and _connected(matched, served)
    return total if allowed else INF


def mappings(graph, query):
    """Every allowed match as (cost, match), cheapest first."""
    links = [link for link in query.get("links", []) if not link.get("absent")]

    def missing(match):
        ends = (
            (link, match[link["source"]], match[link["target"]])
            for link in links
            if link["source"] in match and link["target"] in match
        )
        return sum(None in (a, b) or link_cost(graph, link, a, b) == INF for link, a, b in ends)

    partial = [{}]
    for k in query["nodes"]:
        grown = (
            {**match, k: node}
            for match in partial
            for node in [*graph.ids, None]
            if node is None or node not in match.values()
        )
        partial = [match for match in grown if missing(match) <= query.get("max_missing", 0)]
    priced = ((cost(graph, query, match), match) for match in partial)
    return sorted((pair for pair in priced if pair[0] < INF), key=lambda pair: pair[0])


def distinct_edges(graph, query):
    """Every (cost, match, edges) of `--distinct edges`, cheapest first."""
    found = (
        (price, match, edges)
        for _, match in mappings(graph, query)
        for price, edges in choices(graph, query, match, distinct_edges=True)
    )
    return sorted(found, key=lambda each: each[0])


def per(priced, name):
    """Of matches that come cheapest first, the first for each data node in the place of `name`."""
    firsts = {}
    for each in priced:
        if each[1][name] is not None:
            firsts.setdefault(each[1][name], each)
    return list(firsts.values())


def exact(query):
    """The query as `--exact` reads it."""

    def required(where):
        return {name: term | {"required": True} for name, term in _terms(where).items()}

    soft = r"(\+- *[\w.]+(?: *\* *[\d.]+)?)!?"
    return query | {
        "nodes": {name: required(where) for name, where in query["nodes"].items()},
        "links": [x | {"where": required(x.get("where", {}))} for x in query.get("links", [])],
        **({"where": re.sub(soft, r"\1!", query["where"])} if "where" in query else {}),
    }


def distinct_sets(priced):
    """Drop each match whose nodes are all covered by one that costs no more."""

    def nodes(match):
        return set(match.values()) - {None}

    kept = []
    for price, match in sorted(priced, key=lambda p: (round(p[0], 9), -len(nodes(p[1])))):
        if not any(nodes(match) <= nodes(other) for _, other in kept):
            kept.append((price, match))
    return kept


if __name__ == "__main__":
    asked = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
    for price, found in mappings(Graph(*sys.argv[2:]), asked):
        print(json.dumps({"cost": round(price, 9), "nodes": found}))
