"""Which transactions make the example, as the user says: by the terms of a link."""

import numpy as np

from p2pmatch.arrays import Bools, Ints
from p2pmatch.errors import InputError
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.query.costs import mismatches
from p2pmatch.query.model import Query, Term
from p2pmatch.query.text import parse_text


def read_where(text: str) -> Query:
    """As a pattern of one link, so that it is written, checked and sent as any pattern is."""
    query = parse_text(f"()-[{text}]->()", "--where")
    if len(query.links) != 1 or not _terms(query) or query.links[0].max_hops > 1:
        raise InputError("--where takes the terms of one link, such as '{amount: >= 1000}'")
    return query


def columns_read(where: Query) -> list[str]:
    return sorted({name for term in _terms(where) for name in term.attributes})


def meets(where: Query, segment: Segment, edges: Ints) -> Bools:
    """Which of these edges no term rules out. A soft term keeps all that is within its scale."""
    held = segment.edge_columns
    columns = {
        n: Column(held[n].codes[edges], held[n].values) for n in columns_read(where) if n in held
    }
    kept = np.ones(len(edges), np.bool_)
    for term in _terms(where):
        found = mismatches(term, columns, len(edges))
        kept &= (found.table == 0 if term.required else found.table < 1)[found.codes]
    return kept


def _terms(where: Query) -> tuple[Term, ...]:
    return where.links[0].terms
