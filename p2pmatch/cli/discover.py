"""`p2pmatch discover`: which patterns is this graph made of?"""

from dataclasses import asdict, dataclass, replace

from p2pmatch.cli.flags import option, switch
from p2pmatch.cli.gathering import NO_GATHER, describe_ending
from p2pmatch.cli.jobs import Source, describe_sent, exit_with
from p2pmatch.cli.output import JsonFlag, print_json
from p2pmatch.cli.patterns import SaveFlag, check_save_folder, print_patterns, save_patterns
from p2pmatch.errors import InputError
from p2pmatch.jobs.discover import model, originator
from p2pmatch.jobs.discover.algorithm.length import Measure
from p2pmatch.wording import counted

_USUAL = model.DiscoveryOptions()


@dataclass
class DiscoveryFlags:
    k: int = option("N", "List this many patterns.", _USUAL.k, names=["-k"])
    measure: Measure = option(
        None, "Describe a graph by its nodes plus edges, or in bits.", _USUAL.measure
    )
    beam: int = option("N", "Extend this many patterns of each size.", _USUAL.beam)
    max_links: int = option("N", "The most links in a pattern.", _USUAL.max_links)
    max_cost: int = option(
        "N", "Count inexact instances too, up to this cost as match reckons it.", _USUAL.max_cost
    )
    rounds: int = option(
        "N", "Compress by the best pattern and search again, so many times in all.", _USUAL.rounds
    )
    partitions: int = option(
        "N", "Mine in so many parts, one at a time, to save memory.", _USUAL.partitions
    )
    node_attribute: str = option("NAME", "What tells nodes apart.", _USUAL.node_attribute)
    edge_attribute: str = option("NAME", "What tells edges apart.", _USUAL.edge_attribute)
    directed: bool = switch("Keep the direction of edges, whatever they look like.")
    fresh: bool = switch("Mine everything again, without stored summaries.")
    seed: int = option("N", "Chooses samples and breaks ties.", _USUAL.seed)

    def options(self, *, undirected: bool) -> model.DiscoveryOptions:
        if self.directed and undirected:
            raise InputError("give --directed or --undirected, not both")
        direction: model.Direction = "keep" if self.directed else "ignore" if undirected else "auto"
        flags = {name: value for name, value in asdict(self).items() if name != "directed"}
        return model.DiscoveryOptions(direction=direction, **flags)


def discover(
    source: Source,
    flags: DiscoveryFlags,
    save: SaveFlag = None,
    no_gather: bool = NO_GATHER,
    as_json: JsonFlag = False,
) -> None:
    options = replace(flags.options(undirected=source.reading.undirected), gather=not no_gather)
    check_save_folder(save)
    result = source.run_with_progress(originator.discover, options, _describe)
    if as_json:
        print_json(result.to_json())
    else:
        _print_result(result, options)
    save_patterns(result.patterns, save)
    exit_with(result.outcome)


def _describe(progress: model.DiscoveryProgress) -> str:
    done = f"{progress.pieces_done} of {counted(progress.pieces, 'piece')}"
    line = f"Round {progress.round}, {progress.stage}: {done}{describe_sent(progress.bytes)}"
    for best in progress.patterns[:1]:
        links = counted(len(best.query.links), "link")
        line += f"; best {best.value:.4f}, {links} × {best.instances:,}"
    return line


def _print_result(result: model.DiscoveryResult, options: model.DiscoveryOptions) -> None:
    expected = ["-" if p.expected is None else f"{p.expected:,}" for p in result.patterns]
    print_patterns(result.patterns, expected=expected)
    for rank, pattern in enumerate(result.patterns, 1):
        if options.rounds > 1:
            parts = ", ".join(map(str, pattern.parts))
            built = f", and holds the winner of round {parts}" if parts else ""
            print(f"Pattern {rank} won round {pattern.round}{built}.")
        if options.max_cost:
            print(f"Instances of pattern {rank} cost at most {pattern.max_cost}.")
    if result.outcome.status == "stopped":
        print("Stopped early: " + ("the best so far." if result.patterns else "no pattern yet."))
    elif not result.patterns and result.outcome.peers.answered:
        print(
            "No pattern compresses this graph. If its labels are elsewhere, see --node-attribute."
        )
    if result.pieces_mined < result.pieces:
        pieces = counted(result.pieces, "piece")
        print(f"Mined {result.pieces_mined} of {pieces}; the rest had summaries.")
    for note in result.notes:
        print(note)
    print(describe_ending(result))
