"""The one way into the builder: every format's rows and edges pass the same checks here."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

from p2pmatch.errors import InputError
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.readers.options import LONGEST_CELL, MOST_ATTRIBUTES, ReadOptions
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.spelling import Spelling, doubt, lines_of
from p2pmatch.graph.segment import Segment

NODE_KEYS, EDGE_KEYS = ("id",), ("source", "target")
BATCH_ROWS = 4096
Pairs = Iterable[tuple[str, str]]


@dataclass(frozen=True)
class RowBatch:
    """Some rows or edges, column by column."""

    keys: Mapping[str, Sequence[str]]
    """The columns of `NODE_KEYS` or of `EDGE_KEYS`."""
    cells: Mapping[str, Sequence[str]]
    lines: Sequence[int]

    def where(self, kept: Sequence[bool]) -> "RowBatch":
        keys, cells = (
            {name: list(compress(column, kept)) for name, column in columns.items()}
            for columns in (self.keys, self.cells)
        )
        return RowBatch(keys, cells, list(compress(self.lines, kept)))


@dataclass
class Load:
    """What all the files of one graph share."""

    options: ReadOptions
    builder: SegmentBuilder = field(default_factory=SegmentBuilder)
    attributes: defaultdict[tuple[str, ...], set[str]] = field(
        default_factory=lambda: defaultdict(set)
    )
    used_options: set[str] = field(default_factory=set)
    """The `*_column` options that named a column in some file."""

    def build(self) -> Segment:
        for role in ("id", "source", "target", "label"):
            name = getattr(self.options, f"{role}_column")
            if name is not None and role not in self.used_options and self.attributes:
                raise InputError(f"--{role}-column: no table has a column {quote(name)}")
        return self.builder.build()


class Intake:
    """Takes one file or sheet: whole batches, or nodes and edges singly and then `flush`."""

    def __init__(self, load: Load, report: Report, on_batch: Callable[[], None] | None = None):
        self.load, self.options, self.report = load, load.options, report
        self.spellings: Mapping[str, Spelling] = {}
        self.typed = True
        """Whether the format has numbers of its own; plain text has none."""
        self._on_batch = on_batch
        self._doubted: set[str] = set()
        self._waiting: defaultdict[tuple[tuple[str, ...], bool], list[_Record]] = defaultdict(list)

    def part(self, name: str, unit: str) -> "Intake":
        """An intake for a sheet or list of this file, whose places are counted in `unit`."""
        return Intake(self.load, replace(self.report, name=name, unit=unit), self._on_batch)

    def node(self, node: str, pairs: Pairs, line: int) -> None:
        """Each value of a repeated attribute gets a row, so that any combination can match."""
        single, repeated = _separate(pairs)
        for cells in [single, *repeated]:
            self._queue(NODE_KEYS, False, _Record((node,), cells, line))

    def edge(self, source: str, target: str, pairs: Pairs, line: int, undirected: bool) -> None:
        single, repeated = _separate(pairs)
        for cells in repeated or [{}]:
            self._queue(EDGE_KEYS, undirected, _Record((source, target), single | cells, line))

    def flush(self) -> None:
        for (keys, undirected), records in self._waiting.items():
            names = {name for record in records for name in record.cells}
            self._count_attributes(keys, names)
            ends = {key: [record.keys[at] for record in records] for at, key in enumerate(keys)}
            cells = {name: [r.cells.get(name, "") for r in records] for name in sorted(names)}
            self.add(RowBatch(ends, cells, [record.line for record in records]), undirected)
        self._waiting.clear()

    def add(self, batch: RowBatch, undirected: bool = False) -> None:
        batch = self._sound(batch)
        cells = self._named(batch)
        if "id" in batch.keys:
            self.load.builder.add_rows(batch.keys["id"], cells)
        else:
            ends = batch.keys["source"], batch.keys["target"]
            both_ways = undirected or self.options.undirected
            self.load.builder.add_edges(*ends, cells, undirected=both_ways)
        if self._on_batch:
            self._on_batch()

    def _queue(self, keys: tuple[str, ...], undirected: bool, record: "_Record") -> None:
        waiting = self._waiting[keys, undirected]
        waiting.append(record)
        if len(waiting) >= BATCH_ROWS:
            self.flush()

    def _count_attributes(self, keys: tuple[str, ...], names: Iterable[str]) -> None:
        self.load.attributes[keys].update(names)
        if len(self.load.attributes[keys]) > MOST_ATTRIBUTES:
            raise self.report.error(f"more than {MOST_ATTRIBUTES:,} attributes, which is the limit")

    def _sound(self, batch: RowBatch) -> RowBatch:
        """The batch without its bad rows, each of which is reported."""
        columns = [*batch.keys.items(), *batch.cells.items()]
        has_gap = any("\n\n" in lines_of(ids) for ids in batch.keys.values())
        if not has_gap and not any(_fault(lines_of(column)) for _, column in columns):
            return batch
        kept = []
        for at, line in enumerate(batch.lines):
            faults = [f"the {key} is empty" for key, ids in batch.keys.items() if not ids[at]]
            faults += [f"{quote(name)} {why}" for name, c in columns if (why := _fault(c[at]))]
            if faults:
                self.report.bad_row(faults[0], line)
            kept.append(not faults)
        return batch.where(kept)

    def _named(self, batch: RowBatch) -> dict[str, Sequence[str]]:
        """The attributes under their final names, in their final spelling."""
        cells: dict[str, Sequence[str]] = {}
        for name, column in batch.cells.items():
            # A query's `id` is the node's own, and a table cannot have two columns of one name.
            stored = name
            while stored in batch.keys or (stored != name and stored in batch.cells):
                stored = f"original_{stored}"
            cells[stored] = column if name == "label" else self._respell(name, column, batch.lines)
        kinds = batch.cells.get(attribute_name(self.options.label_column or ""))
        if kinds is not None:
            self.load.used_options.add("label")
            cells["label"] = join_labels(kinds, cells.get("label", kinds))
        self._count_attributes(tuple(batch.keys), cells)
        return cells

    def _respell(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> Sequence[str]:
        stated = Spelling(self.options.decimal, self.options.dates)
        cells = self.spellings.get(name, stated).rewrite(cells, self.typed)
        if name not in self._doubted and (found := doubt(name, cells, lines_of(cells))):
            self._doubted.add(name)
            self.report.warn(found[1], lines[found[0]])
        return cells


@dataclass(frozen=True, slots=True)
class _Record:
    keys: tuple[str, ...]
    cells: dict[str, str]
    line: int


def join_labels(first: Sequence[str], second: Sequence[str]) -> list[str]:
    return [
        f"{a}|{b}" if a and b and a != b else a or b for a, b in zip(first, second, strict=True)
    ]


def _fault(text: str) -> str | None:
    if len(text) > LONGEST_CELL:
        return f"is longer than the limit of {LONGEST_CELL:,} characters"
    try:
        text.encode()
    except UnicodeEncodeError:
        return "holds half of a Unicode surrogate pair"
    return None


def _separate(pairs: Pairs) -> tuple[dict[str, str], list[dict[str, str]]]:
    """The attributes that have one value, and each value of the others alone."""
    values: defaultdict[str, set[str]] = defaultdict(set)
    for name, value in pairs:
        if value:
            values[attribute_name(name) or "unnamed"].add(value)
    if "label" in values:
        values["label"] = {"|".join(sorted(values["label"]))}
    repeated = [{name: v} for name, held in values.items() if len(held) > 1 for v in sorted(held)]
    return {name: min(held) for name, held in values.items() if len(held) == 1}, repeated
