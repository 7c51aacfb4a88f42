"""The flags of `match` that choose another of D-SPACE's methods."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import typer

from p2pmatch.jobs.match.model import MatchOptions


def _flag(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Other methods")


@dataclass
class MethodFlags:
    divide: Annotated[
        bool, _flag("--divide", None, "Share the query's nodes among replicas. Still proven.")
    ] = False
    active: Annotated[
        float | None,
        _flag("--active", "SHARE", "No proof: work on this share of the nodes, such as 0.01."),
    ] = None
    push: Annotated[
        bool, _flag("--push", None, "No proof: peers send each other messages unasked.")
    ] = False
    top_values: Annotated[
        float | None, _flag("--top-values", "SHARE", "Push only this share of each message.")
    ] = None
    quantise: Annotated[
        float | None,
        _flag("--quantise", "NATS", "Push one value for a cluster, adding at most this entropy."),
    ] = None
    decoder: Annotated[
        str | None,
        _flag("--decoder", "NAME", "No proof: join, murty, marginal, conditional or reevaluation."),
    ] = None
    seed: Annotated[int, _flag("--seed", "N", "For the decoders that sample.")] = 0

    def applied_to(self, options: MatchOptions) -> MatchOptions:
        return replace(options, **vars(self))
