"""A graph in flat arrays, and the ways in and out of them.

`readers` pass a file's rows and edges to the `builder`, which freezes them into a `segment`. Cells
stay text, in dictionary-coded columns. A `shard` is the segments that a peer holds at one moment,
and `store` keeps it on disk. `planted`, `background` and `intrusion` make graphs up.
"""
