"""Random conditions, as text that both the product and the reference read."""

import random

from tests.match.cases import random_case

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
