"""`p2pmatch generate`: a graph to try or measure the product on."""

import json
import shlex
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from p2pmatch.cli.jobs import progress_line
from p2pmatch.cli.output import JsonFlag, print_json, printable
from p2pmatch.cli.split import OutFolder, describe_folders, print_folders
from p2pmatch.graph.background import Layout, Model, PlantOptions
from p2pmatch.graph.kronecker import RMAT, STAR
from p2pmatch.graph.planted import plant
from p2pmatch.graph.writer import check_unused, new_folder, write_folder, write_shards

_USUAL = PlantOptions()


def _number(text: str) -> Any:
    return typer.Option(metavar="N", help=text)


@dataclass
class GraphFlags:
    nodes: Annotated[int, _number("How many nodes.")] = _USUAL.nodes
    density: Annotated[float, _number("Background edges for each node.")] = _USUAL.density
    noise: Annotated[
        float, _number("Standard deviation of a copy's numbers, on a scale of 100.")
    ] = _USUAL.noise
    patterns: Annotated[
        int | None, _number("Patterns to plant: 1 by default, or 0 in a Kronecker graph.")
    ] = None
    pattern_size: Annotated[int, _number("Nodes in a pattern.")] = _USUAL.pattern_size
    copies: Annotated[int, _number("Copies of each pattern.")] = _USUAL.copies
    shards: Annotated[int, _number("Also write the graph as this many shards.")] = 0
    layout: Annotated[
        Layout, typer.Option(help="Clustered shards are sites on a grid, with few edges between.")
    ] = _USUAL.layout
    model: Annotated[Model, typer.Option(help="The shape of the background.")] = _USUAL.model
    initiator: Annotated[
        str | None,
        typer.Option(metavar="MATRIX", help=f"A Kronecker initiator, such as {STAR} or '{RMAT}'."),
    ] = None
    power: Annotated[int | None, _number("The Kronecker exponent, in place of --nodes.")] = None
    seed: Annotated[int, _number("The same seed gives the same graph.")] = _USUAL.seed


def generate(out: OutFolder, flags: GraphFlags, as_json: JsonFlag = False) -> None:
    """Write a random or Kronecker graph with planted noisy matches, their queries and the truth."""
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
