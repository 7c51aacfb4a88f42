"""Betweenness over peers.

Sums, unlike minima, are spoilt by an edge that is held twice. So one replica of each shard joins a
`WorkerGroup`, which gives every node a home and its edges to that home (`worker`). The members then
walk from a *round* of sources at a time (`walk`), and pass each other their frontiers
(`exchange`). The originator names the sources, and hears only the leading nodes.
"""
