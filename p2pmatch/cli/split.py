"""`p2pmatch split`: one graph into shards."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from p2pmatch.cli.flags import argument, option
from p2pmatch.cli.jobs import progress_line
from p2pmatch.cli.output import JsonFlag, print_json, print_table
from p2pmatch.cli.reading import ReadFlags
from p2pmatch.graph import splitting
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.writer import check_unused, new_folder, write_shards

OutFolder = Annotated[Path, argument("OUT", "A new or empty folder.")]


def split(
    paths: Annotated[list[Path], argument("PATH", "The graph's files or folders.")],
    out: OutFolder,
    reading: ReadFlags,
    shards: int | None = option("N", "How many shards."),
    by: str | None = option("COLUMN", "Keep equal values of this attribute together."),
    seed: int = option("N", "The seed of a random split.", 0),
    as_json: JsonFlag = False,
) -> None:
    check_unused(out)
    splitting.check_request(shards, by, seed)
    whole = reading.read(paths).merged
    with progress_line() as show:
        show("Splitting")
        parts = splitting.split(whole, shards, by, seed)
        show("Writing")
        with new_folder(out) as staging:
            names = write_shards(parts, staging)
    folders = describe_folders([out / name for name in names], parts)
    if as_json:
        print_json({"shards": folders})
    else:
        print_folders(folders)


def describe_folders(paths: Sequence[Path], shards: Sequence[Shard]) -> list[dict[str, Any]]:
    return [
        {"path": str(path), "rows": shard.merged.row_count, "edges": shard.merged.edge_count}
        for path, shard in zip(paths, shards, strict=True)
    ]


def print_folders(folders: Sequence[dict[str, Any]]) -> None:
    rows = ([folder["path"], f"{folder['rows']:,}", f"{folder['edges']:,}"] for folder in folders)
    print_table(["folder", "rows", "edges"], rows)
