"""The flags of `match` that choose another of D-SPACE's methods."""

from dataclasses import dataclass

from p2pmatch.cli.flags import option, switch


@dataclass
class MethodFlags:
    help_panel = "Other methods"

    divide: bool = switch("Share the query's nodes among replicas. Still proven.")
    active: float | None = option(
        "SHARE", "No proof: work on this share of the nodes, such as 0.01."
    )
    push: bool = switch("No proof: peers send each other messages unasked.")
    top_values: float | None = option("SHARE", "Push only this share of each message.")
    quantise: float | None = option(
        "NATS", "Push one value for a cluster, adding at most this entropy."
    )
    decoder: str | None = option(
        "NAME", "No proof: join, murty, marginal, conditional or reevaluation."
    )
    seed: int = option("N", "For the decoders that sample.", 0)
