"""Random conditions, as text that both the product and the reference read."""

import random
from dataclasses import replace

from tests.match.cases import random_case, split

NODE_ATTRIBUTES = [*["x", "db", "ml"] * 4, "name", "label", "id", "unheard"]
EDGE_ATTRIBUTES = [*["w"] * 7, "label"]
CONSTANTS = ["0", "1", "2", "3.5", "7", "-1", "2s", '"acme"', '"A"', '"p"', '"007"', "true", "null"]
SIGNS = ["=", "<>", "<", "<=", ">", ">="]


class Conditions:
    """Draws conditions on the given cells, such as `a.x`, and pairs of nodes or of links."""

    def __init__(self, rng, cells, pairs=(), constants=CONSTANTS):
        self.rng, self.cells, self.pairs, self.constants = rng, cells, pairs, constants

    def quantity(self, depth=2):
        """Reads at least one cell."""
        pick = self.rng.choice
        if not depth or self.rng.random() < 0.55:
            return pick(self.cells)
        inner = self.quantity(depth - 1)
        other = pick([self.quantity(depth - 1), pick(["2", "0.9", "-3", "0", "1s", "1d"])])
        sign = pick("++--*/")
        both = [f"({inner} {sign} {other})", f"{other} {sign} {inner}"]
        return pick([*both, *both, f"abs({inner})", f"-({inner})"])

    def comparison(self):
        other = self.rng.choice([self.quantity(), self.quantity(), self.rng.choice(self.constants)])
        left, right = self.rng.sample([self.quantity(), other], 2)
        return f"{left} {self.rng.choice(SIGNS)} {right}"

    def hard(self, depth=2):
        rng, pick = self.rng, self.rng.choice
        if depth and rng.random() < 0.3:
            a, b = self.hard(depth - 1), self.hard(depth - 1)
            return pick([f"NOT {a}", f"({a} OR {b})", f"NOT ({a} AND {b})"])
        if rng.random() < 0.6:
            return self.comparison()
        cell = pick(self.cells)
        part = pick(['"a"', '"ME"', '"1"', '""', pick(self.cells)])
        listed = ", ".join(rng.sample(self.constants, rng.randint(0, 4)))
        return pick(
            [
                f"{self.quantity()} IN [{listed}]",
                f"{self.quantity()} IS {pick(['', 'NOT '])}NULL",
                f"{cell} {pick(['STARTS WITH', 'ENDS WITH', 'CONTAINS'])} {part}",
                f"{cell.partition('.')[0]}:{pick('Abpq')}",
                f'{cell} IN subnet("10.0.0.0/8")',
                *(f"{a} {pick(['=', '<>', '<>'])} {b}" for a, b in self.pairs),
            ]
        )

    def soft(self):
        scale, weight = self.rng.choice(["2", "5.5", "1d"]), self.rng.choice(["", " * 3", " * 0"])
        return f"{self.quantity()} ~ {self.quantity()} +- {scale}{weight}"

    def conjunct(self):
        return self.soft() if self.rng.random() < 0.25 else self.hard()


def conditional_case(seed, **sizes):
    """A `random_case` whose query has conditions, and sometimes `NOT (a)-->()` or `:A:B`."""
    case, rng = random_case(seed, **sizes), random.Random(f"conditions {seed}")
    document, nodes = case.document, list(case.document["nodes"])
    # Conditions rule much out, and matter most where a link has a choice of edges.
    for edge in [edge for _, edges in case.tables for edge in edges]:
        twin = edge | {"w": rng.choice(["1", "2", "3.5", "8"])}
        back = twin | {"source": edge["target"], "target": edge["source"]}
        rng.choice(case.tables)[1].append(rng.choice([twin, back]))
    links = []
    for n, link in enumerate(document["links"]):
        if not link.get("absent") and "max_hops" not in link:
            link["name"] = f"t{n}"
            links.append(link["name"])
    cells = [f"{node}.{rng.choice(NODE_ATTRIBUTES)}" for node in nodes * 2]
    cells += [f"{link}.{rng.choice(EDGE_ATTRIBUTES)}" for link in links * 3]
    pairs = [rng.sample(names, 2) for names in (nodes, links, links) if len(names) > 1]
    draw = Conditions(rng, cells, pairs)
    document["where"] = " AND ".join(draw.conjunct() for _ in range(rng.choice([1, 1, 1, 2, 3])))
    if rng.random() < 0.2:
        source, target = rng.sample([rng.choice(nodes), None], 2)
        where = rng.choice([{}, {"label": "p"}, {"w": {"between": [2, 4]}}])
        link = {"source": source, "target": target, "where": where, "absent": True}
        document["links"].append(link | {"directed": rng.random() < 0.7})
    if rng.random() < 0.15:
        name, both = rng.choice(nodes), {"all": ["A", rng.choice("BC")]}
        document["nodes"][name] = document["nodes"][name] | {"label": both}
    return case


def chained_case(seed):
    """A path, ring or tree over many parallel edges, whose values confine each other's."""
    case, rng = random_case(seed), random.Random(f"chain {seed}")
    ids, size = [f"v{n}" for n in range(rng.randint(4, 7))], rng.choice([3, 3, 4])
    numbers, dates = [*map(str, range(9)), "2.5"], [f"2024-03-0{day}" for day in range(1, 10)]
    cells, unit = rng.choice([(numbers, ""), (dates, "d"), ([*numbers, *dates[:3], "n/a", ""], "")])
    rows = [{"id": n, "x": rng.choice(numbers[:4])} for n in ids + rng.sample(ids, 2)]
    edges = [
        {"source": source, "target": target, "label": rng.choice("pq"), "w": rng.choice(cells)}
        for source, target in (rng.sample(ids, 2) for _ in range(3 * len(ids)))
        for _ in range(rng.choice([1, 1, 2, 3]))
    ]
    names = list("abcd")[:size]
    pairs = [(names[rng.choice([n, n, max(n - 1, 0)])], names[n + 1]) for n in range(size - 1)]
    pairs += [(names[-1], "a")] * (rng.random() < 0.3)
    links = [
        {"source": source, "target": target, "name": f"t{n}", "directed": rng.random() < 0.8}
        | {"where": rng.choice([{}, {}, {"label": "p"}])}
        for n, (source, target) in enumerate(pairs)
    ]
    tests = []
    for n in range(1, len(links)):
        x, y = f"t{n}.w", f"t{rng.choice([0, n - 1, n - 1])}.w"
        forms = [f"{x} > {y}", f"{x} = {y}", f"{x} >= {y} AND {x} <= {y} + 3{unit}"]
        forms += [f"abs({x} - {y}) <= 2{unit}", f"{x} ~ {y} +- 4{unit}"]
        tests.append(rng.choice(forms))
    tests += rng.choice([[], [], [f"a.x {rng.choice(['=', '<'])} c.x"]])
    first = rng.choice([{}, {"id": {"equals": ids[:2], "required": True}}, {"x": {"near": 2}}])
    nodes = {name: first if name == "a" else {} for name in names}
    document = {"nodes": nodes, "links": links, "where": " AND ".join(tests)}
    options = replace(case.options, count=rng.random() < 0.4, max_cost=rng.choice([None, 0.6, 1.5]))
    return replace(case, tables=split(rng, rows, edges, 3), document=document, options=options)


def with_flags(case, rng):
    """Sometimes with `--per`, `--distinct edges` or `--exact`."""
    options = replace(case.options, exact=rng.random() < 0.1)
    if rng.random() < 0.3:
        options = replace(options, distinct="edges")
    if rng.random() < 0.25 and options.distinct != "disjoint":
        options = replace(options, per=rng.choice(list(case.document["nodes"])))
    return replace(case, options=options)
