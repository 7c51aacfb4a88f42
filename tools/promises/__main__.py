"""Records the promises of whichever p2pmatch is imported, and files in its stored formats."""

import json
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import p2pmatch
from p2pmatch.console.history import Entry, History
from tools.promises import declared, outputs

_RUNS = 3
"""A field is promised only if every run gave it."""


def record(out: Path) -> None:
    (stored := out / "stored").mkdir(parents=True)
    facts = {name: set(getattr(declared, name)()) for name in ("commands", "routes", "python")}
    runs = []
    for _ in range(_RUNS):
        with TemporaryDirectory() as folder:
            printed = outputs.documents(Path(folder))
            shutil.copy(Path(folder, "trace.json"), stored)
            shutil.copy(Path(folder, "key"), stored / "keys.json")
        runs.append({fact for pair in printed.items() for fact in outputs.fields(*pair)})
    for name, lines in (facts | {"json": set.intersection(*runs)}).items():
        (out / f"{name}.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))
    (stored / "fingerprints.json").write_text(json.dumps(printed["rekey"]["keys"]) + "\n")
    entry = Entry(1.5, "match", "data", "(a)-->(b)", 3, 10, 20, 2, "proven", 0.25, 900, 8)
    History(stored / "history.sqlite").add(entry)
    # People write the other formats, so the release's own examples stand for them.
    checkout = Path(p2pmatch.__file__).parents[1]
    for examples in ("peers", "scenarios"):
        (stored / examples).mkdir()
        for file in (checkout / examples).glob("*.toml"):
            shutil.copy(file, stored / examples)


record(Path(sys.argv[1]))
