"""Patterns: how they are written, checked and priced.

Text is parsed and translated into the JSON form (`syntax`), so that `document`
validates every pattern, and gives the immutable `model.Query`. `costs` says how far a cell is from
a term. `loading` works out which form an argument has, and `writing` turns a query back into text.

`where` and `returns` read those clauses into `expressions`, and `clauses` writes them. Over columns
of `values`, `evaluation` judges a condition, `windows` bounds one of its variables for a join, and
`projection` makes Cypher's rows.
"""
