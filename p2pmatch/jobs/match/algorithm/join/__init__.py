"""The join: lists or counts the matches in a candidate graph, in blocks of bounded size.

`graph` takes from the candidate graph what one shape may use. `steps` puts its nodes in order, and
gives each step `tables` of arcs. `assembly` runs the steps depth first over blocks of partial
matches. `listing` makes rows of them. `counting` sums over the parts that need not be walked, and
`stars` and `sets` count sets of nodes.

Where conditions compare parts, a match also chooses among `options`: edges, and values of nodes.
`choosing` does so step by step, with `ranges` of sorted values, and `rows` counts such choices.
"""
