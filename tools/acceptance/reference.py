"""The rules of matching as a slow program, for graphs of a few dozen nodes.

    python -m tools.acceptance.reference QUERY.json FOLDER [FOLDER ...]

Prints every mapping, cheapest first. Standard library only.
"""

import csv
import json
import math
import re
import sys
import unicodedata
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

INF = math.inf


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


def _text(value):
    return unicodedata.normalize("NFC", value).strip().casefold()


def _number(cell):
    try:
        value = float(cell)
    except (TypeError, ValueError):
        return None
    return value if math.isfinite(value) else None


def _time(cell):
    """An ISO date or Unix seconds. The other spellings of a date are not known here."""
    number = _number(cell)
    if number is not None and not re.fullmatch(r"\d{8}", cell):
        return number if 1e8 <= number < 1e10 else None
    try:
        moment = datetime.fromisoformat(cell.strip())
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _seconds(duration):
    if not isinstance(duration, str):
        return duration
    units = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800, "y": 31557600}
    return sum(float(n) * units[unit] for n, unit in re.findall(r"([\d.]+)(\w)", duration))


def _in_seconds(term):
    """A term on dates as one on numbers, or None if it is not on dates."""
    if isinstance(term.get("near"), str):
        return {"near": _time(term["near"]), "scale": _seconds(term.get("scale", "1d"))}
    if any(isinstance(end, str) for end in term.get("between", ())):
        scale = {"scale": _seconds(term["scale"])} if "scale" in term else {}
        return {"between": [end and _time(end) for end in term["between"]], **scale}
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
    x = _number(cell)
    if "equals" in term:
        wanted = term["equals"] if isinstance(term["equals"], list) else [term["equals"]]
        return float(
            not any(
                normalise(w) == normalise(cell) if isinstance(w, str) else w == x for w in wanted
            )
        )
    if "like" in term:
        a, b = _text(term["like"]), _text(cell)
        return _levenshtein(a, b) / max(len(a), len(b), 1)
    if timed := _in_seconds(term):
        term, x = timed, _time(cell)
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
    numbers = [_number(row.get(k)) for k in names]
    if "mix" in term:
        return _jensen_shannon(list(term["mix"].values()), [x or 0.0 for x in numbers])
    if "around" in term:
        if None in numbers:
            return 1.0
        return min(1.0, _kilometres(term["around"].values(), numbers) / term["scale"])
    cells = [*re.split("[|;]", row[name]), row[name]] if name == "label" else [row[name]]
    return min(_cell_mismatch(term, cell, str if name == "id" else _text) for cell in cells)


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


def link_cost(graph, link, a, b, hops=None):
    """The cheapest edge or path that serves the link; infinite where none does."""
    terms, hops = _terms(link.get("where", {})), hops or link.get("max_hops", 1)
    costs = [
        sum(_price(t, mismatch(k, t, edge)) for k, t in terms.items())
        for edge in _between(graph, link, a, b)
    ]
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
        a, b, where = match[link["source"]], match[link["target"]], link.get("where", {})
        if link.get("absent"):
            if any(
                all(mismatch(k, t, edge) == 0 for k, t in _terms(where).items())
                for edge in _between(graph, link, a, b)
            ):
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
