"""Betweenness over peers.

Sums, unlike minima, are spoilt by an edge that is held twice. So one replica of each shard joins a
*panel*, which gives every node a home and its edges to that home (`layout`). The panel then walks
from a *round* of sources at a time, passing frontiers among its members (`walk`, `exchange`). The
originator names the sources, and hears only the leading nodes.
"""
