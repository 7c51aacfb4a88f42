"""The flag that forbids gathering, and the lines that say what moved."""

from p2pmatch.cli.flags import switch
from p2pmatch.cli.jobs import describe_outcome
from p2pmatch.cli.output import format_bytes, printable
from p2pmatch.jobs.gathering.model import Gathering, MiningResult
from p2pmatch.wording import counted

NO_GATHER = switch("Never gather the graph on one peer, even where that sends less.")


def describe_ending(result: MiningResult) -> str:
    """`describe_outcome`, after what there is to say of gathering."""
    lines = [describe_outcome(result.outcome)]
    if result.gathered:
        lines.insert(0, printable(_describe(result.gathered)))
    elif result.too_large:
        lines.insert(0, "The graph is too large for any one peer, so it was not gathered.")
    return "\n".join(lines)


def _describe(gathered: Gathering) -> str:
    def having(count: int, noun: str, columns: tuple[str, ...]) -> str:
        return f"{counted(count, noun)} ({', '.join(columns) or 'no attribute'})"

    nodes = having(gathered.nodes, "node", gathered.node_columns)
    edges = having(gathered.edges, "edge", gathered.edge_columns)
    rest = ", and it had the rest from an earlier job" * gathered.reused
    return (
        f"Gathered on {gathered.peer}, with hashed ids: {nodes} and {edges}. "
        f"{format_bytes(gathered.bytes)} of it moved{rest}; --no-gather forbids this."
    )
