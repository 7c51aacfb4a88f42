"""The one way into the builder: every format's rows and edges pass the same checks here."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import compress
from pathlib import Path

from p2pmatch.errors import InputError
from p2pmatch.graph.builder import REPEAT, SegmentBuilder
from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.packed import Packed
from p2pmatch.graph.readers.keys import EDGE_KEYS, NODE_KEYS
from p2pmatch.graph.readers.options import LONGEST_CELL, MOST_ATTRIBUTES, ReadOptions
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.spelling import Spelling, doubt, lines_of
from p2pmatch.graph.readers.values import Several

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
    report: Report
    for_peer: bool = False
    paths: Sequence[Path] = ()
    attributes: defaultdict[tuple[str, ...], set[str]] = field(
        default_factory=lambda: defaultdict(set)
    )
    used_options: set[str] = field(default_factory=set)
    """The `*_column` options that named a column in some file."""
    captions: dict[str, tuple[str, str]] = field(default_factory=dict)
    """For each id that is a serial number, a file that has it, and what that calls the node."""
    if_no_edges: list[str] = field(default_factory=list)
    """Warnings that are due if the graph turns out to have no edges."""
    if_present: dict[tuple[str, ...], str] = field(default_factory=dict)
    """Warnings that are due if it has this node, or an edge between these two."""
    may_be_edges: bool = False
    """Whether a table was taken for nodes only because it has an id."""
    is_split: bool = False
    """Whether this is a shard that `split` wrote, whose rows may be far from its edges."""

    def __post_init__(self) -> None:
        self.builder = SegmentBuilder(self.options.keep_repeats)

    def check_options_were_used(self) -> None:
        for role in ("id", "source", "target", "label"):
            name = getattr(self.options, f"{role}_column")
            if name is not None and role not in self.used_options and self.attributes:
                raise InputError(f"--{role}-column: no table has a column {quote(name)}")


class Intake:
    """Takes one file or sheet: whole batches, or nodes and edges singly and then `flush`.

    Each value of a node's list gets a row, so that any of them can match. An edge's list stays one
    cell, since an edge for each value would change every count.
    """

    def __init__(
        self,
        load: Load,
        report: Report,
        origin: str | None,
        on_batch: Callable[[], None] | None = None,
    ) -> None:
        self.load, self.options, self.report = load, load.options, report
        self.origin = origin
        """The file within which identical edges are repeats; None if they mean nothing there."""
        self.spellings: Mapping[str, Spelling] = {}
        self.typed = True
        """Whether the format has numbers of its own; plain text has none."""
        self._on_batch = on_batch
        self._doubted: set[str] = set()
        self._waiting: defaultdict[tuple[tuple[str, ...], bool], list[_Record]] = defaultdict(list)

    def part(self, name: str, unit: str) -> "Intake":
        """An intake for a sheet or list of this file, whose places are counted in `unit`."""
        report = replace(self.report, name=name, unit=unit)
        return Intake(self.load, report, self.origin, self._on_batch)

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
        lists = [name for name, column in batch.cells.items() if _has_lists(column)]
        if "id" in batch.keys:
            for rows in _spread(batch, lists) if lists else [batch]:
                self.load.builder.add_rows(rows.keys["id"], self._named(rows))
        else:
            for name in lists:
                self._doubt_list(name, batch)
            ends, cells = (batch.keys["source"], batch.keys["target"]), self._named(batch)
            both_ways = undirected or self.options.undirected
            self.load.builder.add_edges(*ends, cells, undirected=both_ways, origin=self.origin)
        if self._on_batch:
            self._on_batch()

    def _doubt_list(self, name: str, batch: RowBatch) -> None:
        if name not in self._doubted:
            self._doubted.add(name)
            at = list(map(type, batch.cells[name])).index(Several)
            self.report.warn(
                f"the list {quote(batch.cells[name][at])} in {quote(name)} stays one value, as it "
                "is on an edge; a term must match all of it",
                batch.lines[at],
            )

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
        numbered = self.options.keep_repeats and self.origin and "source" in batch.keys
        taken = [*batch.keys, REPEAT] if numbered else batch.keys
        for name, column in batch.cells.items():
            # A query's `id` is the node's own, and a table cannot have two columns of one name.
            stored = name
            while stored in taken or (stored != name and stored in batch.cells):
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


@dataclass(slots=True)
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


def _has_lists(column: Sequence[str]) -> bool:
    return not isinstance(column, Packed) and Several in set(map(type, column))


def _spread(batch: RowBatch, lists: Sequence[str]) -> Iterator[RowBatch]:
    """The rows without their lists, and then a row for each value in one."""
    rest = {n: ["" if type(c) is Several else c for c in batch.cells[n]] for n in lists}
    yield replace(batch, cells={**batch.cells, **rest})
    for name in lists:
        rows = zip(batch.keys["id"], batch.cells[name], batch.lines, strict=True)
        spread = [(n, v, line) for n, c, line in rows if type(c) is Several for v in c.values]
        ids, values, lines = zip(*spread, strict=True)
        yield RowBatch({"id": ids}, {name: values}, lines)


@lru_cache(MOST_ATTRIBUTES)
def _stored_name(name: str) -> str:
    return attribute_name(name) or "unnamed"


def _separate(pairs: Pairs) -> tuple[dict[str, str], list[dict[str, str]]]:
    """The attributes that have one value, and each value of the others alone."""
    single: dict[str, str] = {}
    several: dict[str, set[str]] = {}
    for name, value in pairs:
        if value and single.setdefault(name := _stored_name(name), value) != value:
            several.setdefault(name, {single[name]}).add(value)
    if not several:
        return single, []
    single = {name: value for name, value in single.items() if name not in several}
    if "label" in several:
        single["label"] = "|".join(sorted(several.pop("label")))
    return single, [{name: value} for name, held in several.items() for value in sorted(held)]
