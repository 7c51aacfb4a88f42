"""How files are to be read, where they do not say so themselves."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Every field is a JSON scalar, so `ReadOptions(**asdict(options))` survives storage."""

    undirected: bool = False
    skip_bad_rows: bool = False
