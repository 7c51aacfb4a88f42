from collections import Counter
from itertools import product

import numpy as np

from p2pmatch.query.document import query_to_json
from p2pmatch.query.evaluation import price_of
from p2pmatch.query.projection import project
from p2pmatch.query.text import parse_text
from p2pmatch.query.values import Values
from p2pmatch.query.writing import query_to_text
from tests.match.cases import Case
from tests.query.cypher import cypher_case
from tools.acceptance import reference


def matches_of(graph, query):
    """Each (data node of each node, edge of each link), from what the parsed query says."""
    document = query_to_json(query)
    links = document.get("links", [])
    allowed = [
        [node for node in graph.ids if reference.node_cost(graph, terms, node) == 0]
        for terms in document["nodes"].values()
    ]
    for nodes in product(*allowed):
        match = dict(zip(document["nodes"], nodes, strict=True))
        if any(reference.violates(graph, link, match) for link in links if link.get("absent")):
            continue
        options = []
        for link in (link for link in links if not link.get("absent")):
            edges = reference.edges_for(graph, link, match[link["source"]], match[link["target"]])
            usable = [key for key, edge in edges.items() if reference.edge_cost(link, edge) == 0]
            options.append([(link.get("clause"), key) for key in usable])
        for picked in product(*options):
            if len(set(picked)) == len(picked):
                yield nodes, [key for _, key in picked]


def column_of(graph, matches, variable):
    parts = [match[variable.part == "link"][variable.position] for match in matches]
    if variable.attribute is None:
        return np.array([*map(hash, parts)], np.int64)
    if variable.part == "link":
        rows = [graph.edges[source, target][n] for source, target, n in parts]
    else:
        rows = [{"id": node, **(graph.rows.get(node) or [{}])[0]} for node in parts]
    return Values.of([row.get(variable.attribute, "") for row in rows])


def test_a_parsed_query_means_what_its_sql_does(tmp_path):
    answered = 0
    for seed in range(120):
        case = cypher_case(seed)
        graph = reference.Graph(*Case([(case.rows, case.edges)], {}, None).write(tmp_path))
        query = parse_text(case.text)
        matches = list(matches_of(graph, query))
        read = {v for each in (query.returns, *query.conditions) for v in each.variables}
        table = {variable: column_of(graph, matches, variable) for variable in read}
        costs = np.zeros(len(matches))
        costs += sum(price_of(each, table, len(matches)) for each in query.conditions)
        case.check(project(query.returns, table, (costs == 0).astype(int), costs)["rows"])
        answered += (costs == 0).any()
    assert answered > 60


def test_lines_that_stand_for_several_matches():
    for seed in range(120, 240):
        case = cypher_case(seed)
        query = parse_text(case.text)
        assert parse_text(query_to_text(query)) == query
        variables, parts = query.returns.variables, {"node": query.nodes, "link": query.links}
        cells = [f"{parts[v.part][v.position].name}.{v.attribute or 'id'}::text" for v in variables]
        lines = Counter(map(tuple, case.run(f"select {', '.join([*cells, '1'])} {case.source}")))
        table = {}
        for n, variable in enumerate(variables):
            column = [line[n] or "" for line in lines]
            table[variable] = (
                Values.of(column) if variable.attribute else np.array([*map(hash, column)])
            )
        counts = np.array(list(lines.values()), np.int64)
        case.check(project(query.returns, table, counts, np.zeros(len(lines)))["rows"])


def returned(text, cells, costs=None):
    returns = parse_text(f"MATCH (a) RETURN {text}").returns
    table = dict.fromkeys(returns.variables, Values.of(cells))
    return project(returns, table, np.ones(len(cells), int), np.array(costs or [0.0] * len(cells)))


def test_columns_are_named_as_written():
    found = returned("a, a.Name, COUNT( * ), max(a.x) AS `the top`", [])
    assert found == {"columns": ["a", "a.Name", "COUNT( * )", "the top"], "rows": []}


def test_cells_group_as_they_compare_but_ids_exactly():
    cells = ["oslo", "", "7", "OSLO", "007", "2024-03-01", "10"]
    rows = returned("a.x, count(*) ORDER BY a.x", cells)["rows"]
    assert rows == [["007", 2], ["10", 1], ["2024-03-01", 1], ["OSLO", 2], [None, 1]]
    assert len(returned("DISTINCT a", ["7", "007", "p", "P"])["rows"]) == 4


def test_costs_rank_what_order_by_leaves_open():
    assert returned("a.x LIMIT 2", ["p", "q", "r"], [2, 0, 1])["rows"] == [["q"], ["r"]]
    assert returned("DISTINCT a.x", ["p", "q", "p"], [2, 1, 0])["rows"] == [["p"], ["q"]]
