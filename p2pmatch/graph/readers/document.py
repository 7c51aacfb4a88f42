"""Files that hold a whole graph, whose ids may be numbers that mean nothing outside the file."""

import re
from collections.abc import Iterable

from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.readers.intake import Intake, Pairs
from p2pmatch.graph.readers.report import quote

_SERIAL = re.compile(r"n?\d+")
_CAPTIONS = ("name", "label")


class Document:
    """One graph's nodes and edges on their way to the intake; `close` when all are given.

    With `--id-column`, a node takes that attribute for its id, and its edges follow it.
    `numbered` says that the format itself makes up the ids.
    """

    def __init__(self, nodes: Intake, edges: Intake, numbered: bool = False) -> None:
        self._nodes, self._edges, self._load = nodes, edges, nodes.load
        self._numbered = numbered
        self.id_attribute = attribute_name(nodes.options.id_column or "")
        self.compares = len(self._load.paths) > 1 or self._load.for_peer
        """Whether these ids may meet another graph's."""
        self._renamed: dict[str, str] = {}
        self._waiting: list[tuple[str, str, Pairs, int, bool]] = []
        self._captions: dict[str, tuple[str, str]] = {}
        self._node_count = self._edge_count = 0

    def node(self, node: str, pairs: Pairs, line: int) -> None:
        self._node_count += 1
        if self.id_attribute or self.compares:
            pairs = list(pairs)
            cells = {attribute_name(name): value for name, value in pairs if value}
            if node and self.id_attribute in cells:
                self._renamed[node] = node = str(cells[self.id_attribute])
            elif self.compares and _SERIAL.fullmatch(node):
                captions = ((name, cells[name]) for name in _CAPTIONS if name in cells)
                self._captions[node] = next(captions, ("", ""))
        self._nodes.node(node, pairs, line)

    def edge(self, source: str, target: str, pairs: Pairs, line: int, undirected: bool) -> None:
        self._edge_count += 1
        if self.id_attribute:
            self._waiting.append((source, target, list(pairs), line, undirected))
        else:
            self._edges.edge(source, target, pairs, line, undirected)

    def close(self) -> None:
        report, named = self._nodes.report, self._renamed.get
        for source, target, pairs, line, undirected in self._waiting:
            self._edges.edge(named(source, source), named(target, target), pairs, line, undirected)
        self._nodes.flush()
        self._edges.flush()
        if self._renamed:
            self._load.used_options.add("id")
        if lost := len(self._renamed) - len(set(self._renamed.values())):
            report.warn(f"--id-column merged {lost:,} of the nodes with others of the same value")
        if self._node_count > 1 and not self._edge_count:
            self._load.if_no_edges.append(f"{report.name}: there are nodes but no edges in it")
        self._compare()

    def _compare(self) -> None:
        """Warn if the same numbers name other nodes in a graph that was read before."""
        report, earlier = self._nodes.report, self._load.captions
        shared = [node for node in self._captions if node in earlier]
        clashes = [node for node in shared if self._clashes(self._captions[node], earlier[node])]
        named = [pair for node, pair in self._captions.items() if pair[1] not in ("", node)]
        fix = f"pass --id-column {named[0][0]}" if named else "give them ids of their own"
        if 2 * len(clashes) > len(shared):
            report.warn(
                f"its node {quote(clashes[0])} is merged with that of {earlier[clashes[0]][0]}; if "
                f"each file numbers its own nodes, {fix}"
            )
        elif self._load.for_peer and self._numbered and named:
            report.warn(
                "its node numbers are merged with the same ids in other shards and batches; if "
                f"they hold for this file alone, {fix}"
            )
        earlier.update({node: (report.name, pair[1]) for node, pair in self._captions.items()})

    def _clashes(self, own: tuple[str, str], other: tuple[str, str]) -> bool:
        return own[1] != other[1] if own[1] and other[1] else self._numbered


def with_own(name: str, value: str, pairs: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """An edge's attributes, and the id or key that keeps it apart from a parallel edge."""
    pairs = list(pairs)
    taken = any(text and text != value and other.lower() == name for other, text in pairs)
    return [(f"edge_{name}" if taken else name, value), *pairs]
