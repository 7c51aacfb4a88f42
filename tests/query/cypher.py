"""Random graphs and queries in the Cypher subset, each with SQL that gives the same rows.

Each node has at most one row and each column one type, as in a Cypher database.
"""

import random
from dataclasses import dataclass
from itertools import combinations

import duckdb

NODE_CELLS = {
    "label": ["A", "B", "A|B", ""],
    "x": ["1", "2", "3", "10", ""],
    "name": ["acme", "acne", "bolt", ""],
}
EDGE_CELLS = {"label": ["p", "q"], "w": ["1", "2", "8", "12", ""]}
_DATABASE = duckdb.connect(config={"threads": 1})


@dataclass
class CypherCase:
    rows: list[dict]
    edges: list[dict]
    """Both fit `build` and `split` of tests/match/cases.py."""
    text: str
    source: str
    """FROM and WHERE: one line for each match, with a table for each name."""
    sql: str
    ordered: bool

    def run(self, sql):
        """The rows as the product gives them: numbers for counts and sums, and else text."""
        nodes = {row["id"]: row for row in self.rows}
        ids = sorted({*nodes, *(edge[end] for edge in self.edges for end in ("source", "target"))})
        n = [[node, *(nodes.get(node, {}).get(name) for name in NODE_CELLS)] for node in ids]
        e = [[i, *edge] for i, edge in enumerate(sorted({tuple(x.values()) for x in self.edges}))]
        tables = (
            f"with n as (select id, label::text as label, x::int as x, name::text as name "
            f"from {_values(n)} v(id, label, x, name)), "
            f"e as (select id, source, target, label, w::int as w "
            f"from {_values(e)} v(id, source, target, label, w))"
        )
        return [list(row) for row in _DATABASE.execute(f"{tables} {sql}").fetchall()]

    def check(self, rows):
        expected = self.run(self.sql)
        if not self.ordered:
            rows, expected = sorted(rows, key=repr), sorted(expected, key=repr)
        assert rows == expected, self.text


def _values(rows):
    lines = (
        ", ".join("null" if cell in ("", None) else repr(cell) for cell in row) for row in rows
    )
    return f"(values ({'), ('.join(lines)}))"


def cypher_case(seed):
    rng = random.Random(seed)
    ids = [f"v{n}" for n in range(rng.randint(3, 6))]

    def cells(choices):
        return {name: rng.choice(values) for name, values in choices.items()}

    rows = [{"id": node, **cells(NODE_CELLS)} for node in ids if rng.random() < 0.9]
    edges = [
        {"source": rng.choice(ids), "target": rng.choice(ids), **cells(EDGE_CELLS)}
        for _ in range(3 * len(ids))
    ]
    nodes, links, text, tests = _pattern(rng)
    conditions = [_condition(rng, nodes, links) for _ in range(rng.choice([0, 0, 1, 1, 2]))]
    if conditions:
        text += " WHERE " + " AND ".join(cypher for cypher, _ in conditions)
    tables = [f"n {name}" for name in nodes] + [f"e {name}" for name in links]
    tests += [sql for _, sql in conditions]
    source = f"from {', '.join(tables)} where {' and '.join(['true', *tests])}"
    returned, sql, ordered = _returns(rng, nodes, links, source)
    return CypherCase(rows, edges, f"{text} RETURN {returned}", source, sql, ordered)


def _has(name, kind):
    return f"coalesce(contains({name}.label, '{kind}'), false)"


def _pattern(rng):
    nodes, links, tests, clauses = ["a"], [], [], [[]]

    def node(name):
        if rng.random() < 0.75:
            return f"({name})"
        # The same terms at each mention, since two different ones on an attribute are refused.
        written, test = {
            "a": (":A", _has(name, "A")),
            "b": (":A|B", f"{name}.label is not null"),
            "c": (" {x: 2}", f"{name}.x = 2"),
            "d": (":A:B", f"{name}.label = 'A|B'"),
        }[name]
        tests.append(test)
        return f"({name}{written})"

    text = f"MATCH {node('a')}"
    for n in range(rng.choice([0, 1, 1, 2, 2, 3, 3])):
        left, right, link = (
            rng.choice(nodes),
            rng.choice([*nodes, *"abcd"[len(nodes)] * 4]),
            f"r{n}",
        )
        nodes += [right] * (right not in nodes)
        links.append(link)
        opens = rng.random() < 0.3
        clauses += [[]] * opens
        clauses[-1].append(link)
        kind, arrow = rng.choice(["", "", ":p", ":p|q"]), rng.choice(["-{}->", "<-{}-", "-{}-"])
        tests += [f"{link}.label = 'p'"] * (kind == ":p")
        tests.append(_joins(link, left, right, arrow))
        step = arrow.format(f"[{link}{kind}]")
        text += f"{' MATCH' if opens else ','} {node(left)}{step}{node(right)}"
    tests += [f"{a}.id <> {b}.id" for clause in clauses for a, b in combinations(clause, 2)]
    return nodes, links, text, tests


def _joins(link, left, right, arrow):
    ways = [(left, right)] * (arrow[0] != "<") + [(right, left)] * (arrow[-1] != ">")
    return f"({' or '.join(f'{link}.source = {a}.id and {link}.target = {b}.id' for a, b in ways)})"


def _numbers(nodes, links):
    return [f"{name}.x" for name in nodes] + [f"{name}.w" for name in links]


def _condition(rng, nodes, links):
    (a, b), (x, y) = rng.choices(nodes, k=2), rng.choices(_numbers(nodes, links), k=2)
    sign = rng.choice(["=", "<>", "<", "<=", ">", ">="])
    shared = [
        f"{x} {sign} {y}",
        f"abs({x} - {y}) {sign} 1",
        f"NOT ({x} {sign} 2 * {y} OR {a}.name = 'bolt')",
        f"({x} IN [1, 2, 8] OR {y} IS NULL)",
        f"{a}.name {sign} {b}.name",
    ]
    absent = "not exists (from e z where z.label = 'q' and {})".format
    return rng.choice(
        [
            *((text, text) for text in shared),
            (f"{a} <> {b}", f"{a}.id <> {b}.id"),
            (f"NOT {a}:B", f"not {_has(a, 'B')}"),
            (f"{a}.name STARTS WITH 'AC'", f"{a}.name like 'ac%'"),
            (f"NOT ({a})-[:q]->({b})", absent(_joins("z", a, b, "->"))),
            (f"NOT ({a})<-[:q]-()", absent(f"z.target = {a}.id")),
        ]
    )


def _returns(rng, nodes, links, source):
    numbers = _numbers(nodes, links)
    values = [*numbers, *nodes, *(f"{name}.name" for name in nodes)]
    x, value, part = rng.choice(numbers), rng.choice(values), rng.choice(nodes + links)

    def cell(item):
        return item if "." in item else f"{item}.id"

    # Each column is (Cypher, SQL, what makes SQL's value text).
    totals = [
        ("count(*)", "count(*)", ""),
        (f"count({value})", f"count({cell(value)})", ""),
        (f"count(DISTINCT {value})", f"count(distinct {cell(value)})", ""),
        (f"count(DISTINCT {part})", f"count(distinct {part}.id)", ""),
        (f"sum({x})", f"coalesce(sum({x}), 0)", ""),
        (f"sum(DISTINCT {x})", f"coalesce(sum(distinct {x}), 0)", ""),
        (f"min({x})", f"min({x})", "::text"),
        (f"max({cell(value)})", f"max({cell(value)})", "::text"),
    ]
    keys = [(item, cell(item), "::text") for item in rng.sample(values, rng.randint(0, 2))]
    totals = rng.sample(totals, rng.choice([0, 0, 1, 2]) if keys else rng.choice([1, 2]))
    columns, distinct = keys + totals, "DISTINCT " * (rng.random() < 0.3)
    text = distinct + ", ".join(f"{each[0]} AS c{n}" for n, each in enumerate(columns))
    inner = distinct + ", ".join(f"{each[1]} AS c{n}" for n, each in enumerate(columns))
    shown = ", ".join(f"c{n}{each[2]}" for n, each in enumerate(columns))
    sql = f"select {shown} from (select {inner} {source}{' group by all' * bool(totals)}) t"
    if ordered := rng.random() < 0.6:
        order = [(n, rng.random() < 0.5) for n in rng.sample(range(len(columns)), len(columns))]
        limit = rng.choice(["", " LIMIT 0", " LIMIT 3", " LIMIT 7"])
        text += " ORDER BY " + ", ".join(f"c{n}{' DESC' * down}" for n, down in order) + limit
        ways = (f"t.c{n} {'desc nulls first' if down else 'nulls last'}" for n, down in order)
        sql += f" order by {', '.join(ways)}{limit}"
    return text, sql, ordered
