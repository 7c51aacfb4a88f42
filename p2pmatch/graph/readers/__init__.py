"""Reads graph files, networkx graphs and pandas tables into a shard.

`folders` lists the files, and `load` picks a reader for each. Tables go through `header` and
`table`, and files that hold a whole graph through `document`. `keys` chooses the id or the ends
among names, whatever the format. Everything then passes `intake`, which holds the checks that all
formats share, and at last `signs` looks over the finished graph for traces of a misreading.

A reader gives the graph that the file means, or says that it may not have: no guess is silent.
"""

from p2pmatch.graph.readers.folders import source_files
from p2pmatch.graph.readers.load import read_graph, read_lines
from p2pmatch.graph.readers.memory import from_networkx, from_tables, is_networkx
from p2pmatch.graph.readers.options import ReadOptions
from p2pmatch.graph.readers.report import BadRow

__all__ = [
    "BadRow",
    "ReadOptions",
    "from_networkx",
    "from_tables",
    "is_networkx",
    "read_graph",
    "read_lines",
    "source_files",
]
