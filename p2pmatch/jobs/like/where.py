"""Which transactions make the example, as the user says: by a link's terms, or by a condition."""

from dataclasses import replace

import numpy as np

from p2pmatch.arrays import Bools, Ints
from p2pmatch.errors import InputError
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.query.costs import mismatches
from p2pmatch.query.model import Meets, Query, Term
from p2pmatch.query.text import parse_text

_FORMS = (
    "the terms of one link, as in '{amount: >= 1000}', or a condition, as in 't.amount >= 1000'"
)


def read_where(text: str) -> Query:
    """As a pattern of one link, so that it is written, checked and sent as any pattern is."""
    if not text.strip():
        raise InputError(f"--where takes {_FORMS}")
    pattern = f"()-[{text}]->()" if text.lstrip()[0] in ":{" else f"()-[t]->() WHERE {text}"
    try:
        query = parse_text(pattern, "--where")
    except InputError as error:
        raise InputError(f"{error}\n--where takes {_FORMS}") from None
    one_link = len(query.links) == 1 and query.links[0].max_hops == 1 and not query.is_cypher
    if not (one_link and _terms(query) and all(c.only_link == 0 for c in query.conditions)):
        raise InputError(f"--where takes {_FORMS}")
    return query


def columns_read(where: Query) -> list[str]:
    return sorted({name for term in _terms(where) for name in term.attributes})


def meets(where: Query, segment: Segment, edges: Ints) -> Bools:
    """Which of these edges nothing rules out. What is soft keeps all that is within its scale."""
    names = segment.edge_columns.keys() & columns_read(where)
    held = {name: segment.edge_columns[name] for name in names}
    columns = {name: Column(column.codes[edges], column.values) for name, column in held.items()}
    kept = np.ones(len(edges), np.bool_)
    for term in _terms(where):
        found = mismatches(term, columns, len(edges))
        kept &= (found.table == 0 if term.required else found.table < 1)[found.codes]
    return kept


def _terms(where: Query) -> list[Term]:
    # With a weight of 1, a soft condition's cost is its mismatch.
    conditions = (replace(each, weight=float(each.is_soft)) for each in where.conditions)
    return [*where.links[0].terms, *(Term("", Meets((c,)), 1, c.required) for c in conditions)]
