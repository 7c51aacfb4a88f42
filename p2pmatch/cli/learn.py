"""`p2pmatch learn`: which noisy patterns recur, and which instances are odd?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from p2pmatch.cli.flags import argument, option, switch
from p2pmatch.cli.gathering import NO_GATHER, describe_ending
from p2pmatch.cli.jobs import Source, describe_sent, exit_with
from p2pmatch.cli.output import JsonFlag, print_json, print_table, warn
from p2pmatch.cli.patterns import SaveFlag, check_save_folder, print_patterns, save_patterns
from p2pmatch.cli.reading import ReadFlags
from p2pmatch.errors import InputError
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.learn import originator
from p2pmatch.jobs.learn.model import Difference, LearnOptions, LearnProgress, LearnResult
from p2pmatch.jobs.learn.originator import side_by_side

RoughArgument = Annotated[
    str | None, argument("[QUERY]", "A rough query to refine. Without it, learn unaided.")
]


@dataclass
class LearnFlags:
    k: int = option("N", "List at most N patterns.", LearnOptions.k, names=["-k"])
    grow: bool = switch("Let the rough query gain nodes and links.")
    min_instances: int = option("N", "A pattern must occur this often.", LearnOptions.min_instances)
    max_nodes: int = option("N", "Grow no pattern past N nodes.", LearnOptions.max_nodes)
    anomalies: int = option(
        "N", "List each pattern's N most deviant instances.", LearnOptions.anomalies
    )
    seed: int = option("N", "Chooses the random starts.", 0)


class _SeparateReading(ReadFlags):
    def read(self, paths: Sequence[Path], *, for_peer: bool = False) -> Shard:
        read_one = super().read
        return side_by_side((str(path), read_one([path])) for path in dict.fromkeys(paths))


def learn(
    flags: LearnFlags,
    source: Source,
    query: RoughArgument = None,
    separate: bool = switch("Each --data is an example, with ids of its own."),
    save: SaveFlag = None,
    no_gather: bool = NO_GATHER,
    as_json: JsonFlag = False,
) -> None:
    rough = None if query is None else source.read_query(query)
    options = LearnOptions(query=rough, gather=not no_gather, **vars(flags))
    check_save_folder(save)
    if separate:
        if not source.data:
            raise InputError("--separate needs --data; peers hold one graph between them")
        source = replace(source, reading=_SeparateReading(**vars(source.reading)))
    result = source.run_with_progress(originator.learn, options, _describe)
    for warning in result.warnings:
        warn(warning)
    if as_json:
        print_json(result.to_json())
    else:
        _print_result(result, refined=rough is not None)
    save_patterns(result.patterns, save)
    exit_with(result.outcome)


def _describe(progress: LearnProgress) -> str:
    line = progress.stage.capitalize()
    if progress.patterns:
        sizes = ", ".join(str(len(each.query.nodes)) for each in progress.patterns)
        line += f"; patterns of {sizes} nodes so far"
    return line + describe_sent(progress.bytes, ";")


def _print_result(result: LearnResult, *, refined: bool) -> None:
    print_patterns(result.patterns, "bits saved")
    rows = [
        [
            str(rank),
            f"{anomaly.deviation:.1f}",
            "\n".join(map(_difference, anomaly.differences)),
            " ".join(f"{name}={node}" for name, node in anomaly.nodes.items()),
        ]
        for rank, pattern in enumerate(result.patterns, 1)
        for anomaly in pattern.anomalies
    ]
    if rows:
        print("\nThe instances that deviate most, in standard deviations:")
        print_table(["pattern", "deviation", "what differs", "nodes"], rows)
    if scaled := [str(rank) for rank, p in enumerate(result.patterns, 1) if p.estimated]:
        print(f"Estimated from a part of the graph: the counts of pattern {', '.join(scaled)}.")
    for rank, pattern in enumerate(result.patterns, 1):
        if pattern.missing_share:
            print(
                f"Copies of pattern {rank} lack about {pattern.missing_share:.0%} of their links. "
                f"Only whole ones are counted, but its query lets {pattern.query.max_missing} go."
            )
    if result.outcome.status == "stopped":
        print("Stopped early: these are the best so far." if result.patterns else "Stopped early.")
    elif not result.patterns and result.outcome.peers.answered:
        subject = "Nothing near the query" if refined else "No pattern"
        print(f"{subject} recurs more often than chance would have it.")
    print(describe_ending(result))


def _difference(each: Difference) -> str:
    found = "absent or rare" if each.found is None else each.found
    return f"{each.where}: {each.attribute} is {found}, not {each.expected}"
