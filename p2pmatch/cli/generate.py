"""`p2pmatch generate`: a graph to try or measure the product on."""

import json
import shlex
from dataclasses import asdict, dataclass

from p2pmatch.cli.flags import option
from p2pmatch.cli.jobs import progress_line
from p2pmatch.cli.output import JsonFlag, print_json, printable
from p2pmatch.cli.split import OutFolder, describe_folders, print_folders
from p2pmatch.graph.background import RMAT, STAR, Layout, Model, PlantOptions
from p2pmatch.graph.planted import plant
from p2pmatch.graph.writer import check_unused, new_folder, write_folder, write_shards

_USUAL = PlantOptions()


@dataclass
class GraphFlags:
    nodes: int = option("N", "How many nodes.", _USUAL.nodes)
    density: float = option("N", "Background edges for each node.", _USUAL.density)
    noise: float = option(
        "N", "Standard deviation of a copy's numbers, on a scale of 100.", _USUAL.noise
    )
    patterns: int | None = option(
        "N", "Patterns to plant: 1 by default, or 0 in a Kronecker graph."
    )
    pattern_size: int = option("N", "Nodes in a pattern.", _USUAL.pattern_size)
    copies: int = option("N", "Copies of each pattern.", _USUAL.copies)
    shards: int = option("N", "Also write the graph as this many shards.", 0)
    layout: Layout = option(
        None, "Clustered shards are sites on a grid, with few edges between.", _USUAL.layout
    )
    model: Model = option(None, "The shape of the background.", _USUAL.model)
    initiator: str | None = option("MATRIX", f"A Kronecker initiator, such as {STAR} or '{RMAT}'.")
    power: int | None = option("N", "The Kronecker exponent, in place of --nodes.")
    seed: int = option("N", "The same seed gives the same graph.", _USUAL.seed)


def generate(out: OutFolder, flags: GraphFlags, as_json: JsonFlag = False) -> None:
    options = PlantOptions(**asdict(flags))
    check_unused(out)
    with progress_line() as show:
        show("Generating")
        made = plant(options)
        show("Writing")
        with new_folder(out) as staging:
            write_folder(made.whole.merged, staging / "whole")
            names = write_shards(made.shards, staging)
            for name, document in {**made.queries, "truth": made.truth}.items():
                (staging / f"{name}.json").write_text(json.dumps(document, indent=1) + "\n")
    paths = [out / name for name in ("whole", *names)]
    whole, *shards = describe_folders(paths, [made.whole, *made.shards])
    queries, truth = [str(out / f"{name}.json") for name in made.queries], str(out / "truth.json")
    if as_json:
        print_json({"whole": whole, "shards": shards, "queries": queries, "truth": truth})
        return
    print_folders([whole, *shards])
    if queries:
        command = shlex.join(["p2pmatch", "match", queries[0], "--data", whole["path"]])
        print(printable(f"The planted copies are listed in {truth}. To find them: {command}"))
