"""Matrix Market: each entry is an edge from its row to its column, which are counted from 1."""

from collections.abc import Iterator
from itertools import islice

from p2pmatch.graph.cells import read_number
from p2pmatch.graph.readers.intake import BATCH_ROWS, Intake, RowBatch
from p2pmatch.graph.readers.lines import Lines
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.table import Row, blocks_of

_VALUES = {"pattern": (), "complex": ("weight", "imaginary")}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_NEGATED = {"skew-symmetric": ("weight", "imaginary"), "hermitian": ("imaginary",)}
_FREE_NODES = 1_000_000
"""More than these, and than the entries could mention, would come from the size line alone."""


def read_matrix_market(file: SourceFile) -> None:
    intake, report = file.intake, file.intake.report
    with file.text() as text:
        lines = enumerate(Lines(text, report), 1)
        banner = next(lines, (1, ""))[1].lower().split()
        if len(banner) != 5 or banner[1] != "matrix" or banner[4] not in _SYMMETRIES:
            example = "%%MatrixMarket matrix coordinate real general"
            raise report.error(f"expected a first line such as {example}", 1)
        layout, field, symmetry = banner[2:]
        rows = ((n, cells) for n, line in lines if (cells := line.split()) and cells[0][0] != "%")
        line, sizes = next(rows, (1, []))
        if len(sizes) != (2 if layout == "array" else 3) or not all(map(_is_count, sizes)):
            raise report.error("expected the numbers of rows, columns and entries", line)
        height, width = int(sizes[0]), int(sizes[1])
        entries = _Entries(intake, height, width, symmetry)
        names = _VALUES.get(field, ("weight",))
        entries.read(_dense(rows, height, symmetry) if layout == "array" else rows, names)
    if layout != "array" and entries.count != int(sizes[2]):
        report.warn(f"it promises {int(sizes[2]):,} entries, and has {entries.count:,}", line)
    entries.add_nodes(line)


def _is_count(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 19


def _dense(values: Iterator[Row], height: int, symmetry: str) -> Iterator[Row]:
    """Values come column by column; of a symmetric matrix, only the lower triangle."""
    column = 0
    while True:
        column += 1
        first = {"general": 1, "skew-symmetric": column + 1}.get(symmetry, column)
        row = 0
        for row, (line, cells) in enumerate(islice(values, max(height - first + 1, 0)), first):
            if any(map(read_number, cells)):
                yield line, [str(row), str(column), *cells]
        if not row:
            return


class _Entries:
    def __init__(self, intake: Intake, height: int, width: int, symmetry: str) -> None:
        self._intake, self._symmetry, self._sizes = intake, symmetry, (height, width)
        # The rows and columns of a matrix that is not square are different things.
        self._prefixes = ("", "") if height == width else ("row:", "column:")
        self.count = 0

    def read(self, rows: Iterator[Row], names: tuple[str, ...]) -> None:
        for block in blocks_of(self._within(rows), 2 + len(names), self._intake.report):
            source, target = (
                [prefix + cell.lstrip("0") for cell in block.columns[at]]
                for at, prefix in enumerate(self._prefixes)
            )
            cells = dict(zip(names, block.columns[2:], strict=True))
            batch = RowBatch({"source": source, "target": target}, cells, block.lines)
            self._intake.add(batch, self._symmetry == "symmetric")
            if negated := _NEGATED.get(self._symmetry):
                cells = {
                    n: list(map(_negative, c)) if n in negated else c for n, c in cells.items()
                }
                mirror = RowBatch({"source": target, "target": source}, cells, block.lines)
                self._intake.add(mirror.where(list(map(str.__ne__, source, target))))

    def add_nodes(self, line: int) -> None:
        """Every row and column is a node, also one without entries."""
        if max(self._sizes) > max(_FREE_NODES, 4 * self.count):
            self._intake.report.warn("rows and columns without entries are left out", line)
            return
        for prefix, size in dict(zip(self._prefixes, self._sizes, strict=True)).items():
            for start in range(1, size + 1, BATCH_ROWS):
                ids = [f"{prefix}{n}" for n in range(start, min(start + BATCH_ROWS, size + 1))]
                self._intake.add(RowBatch({"id": ids}, {}, [line] * len(ids)))

    def _within(self, rows: Iterator[Row]) -> Iterator[Row]:
        height, width = self._sizes
        for line, cells in rows:
            self.count += 1
            sound = len(cells) > 1 and _is_count(cells[0]) and _is_count(cells[1])
            if sound and 0 < int(cells[0]) <= height and 0 < int(cells[1]) <= width:
                yield line, cells
            else:
                reason = f"expected a row from 1 to {height:,} and a column from 1 to {width:,}"
                self._intake.report.bad_row(reason, line)


def _negative(number: str) -> str:
    return number[1:] if number.startswith("-") else f"-{number.removeprefix('+')}"
