"""How large a pattern may be. Each limit is far above real use, and bounds what a peer accepts."""

MAX_NODES = 100
MAX_LINKS = 500
MAX_TERMS = 100
"""Of one node or link."""
MAX_HOPS = 16
"""Beyond this a path joins almost any two nodes of a connected graph."""
MAX_MISSING = 1_000_000
"""Any number from `MAX_LINKS` up means "all of them", so large ones are let through."""
MAX_WEIGHT = 1e6
"""A heavier term would drown the others in rounding error."""
MAX_OPTIONS = 10_000
"""Values in one any-of list, and in all the IN lists together."""
MAX_MIX = 1_000
"""Attributes in one `mix`."""
MAX_NAME = 1_000
"""Characters in the name of a node or attribute; an IRI fits."""
MAX_TEXT = 10_000
"""Characters in a value. `like` takes time in proportion, for every cell."""
MAX_OPERATIONS = 2_000
"""Comparisons, sums and so on in all of a query's conditions."""
MAX_DEPTH = 24
"""Operations inside operations. It bounds every recursion over a condition."""
MAX_COLUMNS = 100
"""Items of RETURN, and of ORDER BY."""
MAX_NESTING = 16
"""Brackets inside brackets. No valid query needs more than six."""
MAX_BYTES = 1 << 20
"""Of a pattern written out, as text or as JSON."""
