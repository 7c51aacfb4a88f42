"""Reads graph files, networkx graphs and pandas tables into a shard.

`load` picks a reader for each file. Tables go through `header` and `table`, and everything goes
through `intake`, which holds the checks that all formats share.
"""

from p2pmatch.graph.readers.files import source_files
from p2pmatch.graph.readers.load import read_graph
from p2pmatch.graph.readers.memory import from_networkx, from_tables
from p2pmatch.graph.readers.options import ReadOptions
from p2pmatch.graph.readers.report import BadRow

__all__ = ["BadRow", "ReadOptions", "from_networkx", "from_tables", "read_graph", "source_files"]
