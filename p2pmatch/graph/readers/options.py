"""How files are to be read where they do not say so themselves, and the limits on them."""

import io
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from p2pmatch.errors import InputError

Format: TypeAlias = Literal[
    "csv",
    "edgelist",
    "json",
    "jsonl",
    "graphml",
    "gml",
    "gexf",
    "mtx",
    "zeek",
    "ntriples",
    "turtle",
    "parquet",
    "xlsx",
]
DecimalMark: TypeAlias = Literal["point", "comma"]
DateOrder: TypeAlias = Literal["day-first", "month-first"]
_CHOICES = {"data_format": Format, "decimal": DecimalMark, "dates": DateOrder}

READERS_REVISION = 2
"""Raise it when a file may be read as another graph than before: peers then read theirs again."""
LONGEST_CELL = 1_000_000
"""Characters. A listed match carries its cells over the network."""
LONGEST_LINE = 16 * LONGEST_CELL
"""Characters. Past this a table has lost its line ends, and would be read into memory whole."""
MOST_ATTRIBUTES = 2_000
"""Of nodes, and of edges. Each attribute takes at least a byte in every row."""
DEEPEST_NESTING = 100
"""Of XML elements and GML lists."""
FREELY_UNPACKED = 256 << 20
GREATEST_EXPANSION = 200
"""Of a gzip that unpacks to more than those bytes. Real data stays under about 50."""


@dataclass(frozen=True)
class ReadOptions:
    """Every field is a JSON scalar, so `ReadOptions(**asdict(options))` survives storage."""

    undirected: bool = False
    skip_bad_rows: bool = False
    data_format: Format | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    dates: DateOrder | None = None
    id_column: str | None = None
    source_column: str | None = None
    target_column: str | None = None
    label_column: str | None = None
    columns: str | None = None
    """The names, between commas, of the columns of a file without a header."""
    keep_repeats: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *get_args(choices)):
                raise InputError(
                    f"--{name.replace('_', '-')} must be one of {', '.join(get_args(choices))}"
                )
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError("--delimiter must be one character, and not a quote or a line end")
        if self.encoding is not None and not is_encoding(self.encoding):
            raise InputError(
                f"--encoding {self.encoding} is unknown; examples are utf-8, cp1252 and shift_jis"
            )


def is_encoding(name: str) -> bool:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except (LookupError, ValueError):
        return False
    return True


USUAL = ReadOptions()
