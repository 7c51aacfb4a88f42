"""`p2pmatch centrality`: which nodes do the paths run through?"""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

from p2pmatch.cli.flags import option, switch
from p2pmatch.cli.gathering import NO_GATHER, describe_ending
from p2pmatch.cli.jobs import Source, describe_sent, exit_with
from p2pmatch.cli.output import JsonFlag, format_bytes, print_json, print_table, warn
from p2pmatch.errors import InputError
from p2pmatch.jobs.centrality.algorithm.sampling import CONFIDENCE
from p2pmatch.jobs.centrality.model import CentralityOptions, CentralityProgress, CentralityResult
from p2pmatch.jobs.centrality.originator import rank_brokers
from p2pmatch.wording import counted


@dataclass
class CentralityFlags:
    k: int = option("N", "List this many nodes.", 10, names=["-k"])
    every: bool = switch("List every node.", names=["--all"])
    samples: int | None = option("N", "Estimate from N random sources, and state the error.")
    seed: int = option("N", "Chooses the random sources.", 0)
    start: list[str] | None = option("ID", "Count only the paths from this node. May be repeated.")
    starts: Path | None = option("FILE", "As --start, with one id a line.")
    reverse: bool = switch("Follow edges backwards: what leads to --start?")

    def options(self, *, undirected: bool) -> CentralityOptions:
        sources = (*(self.start or ()), *(_read_ids(self.starts) if self.starts else ()))
        return CentralityOptions(
            k=None if self.every else self.k,
            undirected=undirected,
            sources=sources or None,
            reverse=self.reverse,
            samples=self.samples,
            seed=self.seed,
        )


def centrality(
    source: Source, flags: CentralityFlags, no_gather: bool = NO_GATHER, as_json: JsonFlag = False
) -> None:
    options = replace(flags.options(undirected=source.reading.undirected), gather=not no_gather)
    result = source.run_with_progress(rank_brokers, options, _Reporter())
    if unknown := result.sources_unknown:
        warn(f"no peer that answered has {counted(len(unknown), 'source')}, such as {unknown[0]!r}")
    if as_json:
        print_json(result.to_json())
    else:
        _print_result(result)
    exit_with(result.outcome)


def _read_ids(path: Path) -> list[str]:
    try:
        ids = [line for line in path.read_text("utf-8-sig").split("\n") if line]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text; it should hold one id a line") from None
    if not ids:
        raise InputError(f"{path} is empty; it should hold one id a line")
    return ids


@dataclass
class _Reporter:
    foretold: bool = False

    def __call__(self, progress: CentralityProgress) -> str:
        used, planned = progress.sources_used, progress.sources_planned
        if progress.exact_bytes and not self.foretold:
            self.foretold = True
            notice = f"An exact run would send about {format_bytes(progress.exact_bytes)}"
            advice = " --samples N sends less; Ctrl-C keeps the best so far." * (used < planned)
            print(f"{notice}, judging by {counted(used, 'source')}.{advice}", file=sys.stderr)
        sent = describe_sent(progress.bytes)
        return f"{used:,} of {planned:,} sources{sent}; {progress.leaders[0].id} leads"


def _print_result(result: CentralityResult) -> None:
    headers = ["rank", "id", "betweenness", "standard error", f"{CONFIDENCE:.0%} bounds"]
    columns = 3 if result.exact else len(headers)
    rows = [
        [
            str(rank),
            node.id,
            f"{node.betweenness:,.2f}",
            f"{node.standard_error:,.2f}",
            f"{node.low:,.0f} to {node.high:,.0f}",
        ][:columns]
        for rank, node in enumerate(result.nodes, 1)
    ]
    if rows:
        print_table(headers[:columns], rows)
    print(_verdict(result))
    print(describe_ending(result))


def _verdict(result: CentralityResult) -> str:
    stopped = result.outcome.status == "stopped"
    if result.sources_total is None:
        return "Stopped before any source was counted." if stopped else "No peer answered."
    if not result.nodes:
        return "The graph has no nodes."
    if result.exact:
        return f"Exact, from {counted(result.sources_used, 'source')}."
    sample = f"{result.sources_used:,} of {result.sources_total:,} sources"
    return f"Stopped early: estimated from {sample}." if stopped else f"Estimated from {sample}."
