"""Precision and speed of `p2pmatch like`, beside Graph QuBE's two greedy shortlists.

python -m tools.bench.like planted [--seeds N] [--only NAME ...]
python -m tools.bench.like labelled|speed [--data FOLDER]
"""

import argparse
import csv
import random
import statistics
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from p2pmatch.graph.readers import read_graph
from p2pmatch.jobs.like.model import MOST_LISTED, LikeOptions
from tests.like.planting import DAY, Setting, plant, shard_of
from tests.like.running import like_here
from tools.bench.like_greedy import Roles
from tools.bench.public import PUBLIC_DATA

SETTINGS = {
    "usual": Setting(),
    "2 middlemen": Setting(middlemen=(2, 2)),
    "15 middlemen": Setting(middlemen=(15, 15)),
    "3 to 6 middlemen": Setting(middlemen=(3, 6)),
    "400 decoys": Setting(decoys=400),
    "jitter": Setting(spread=0.7, jitter=0.4),
    "interleaved": Setting(interleaved=True),
    "whole days": Setting(step=DAY),
    "chatter": Setting(chatter=10),
    "strays": Setting(strays=2),
    "own accounts": Setting(background=0),
    "dense": Setting(accounts=500, background=40_000, amount=150),
    "hubs": Setting(hubs=True, background=60_000, amount=150),
    "hubs, 2 middlemen": Setting(hubs=True, background=60_000, amount=150, middlemen=(2, 2)),
}


def timed(work, *arguments):
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def measure(planted):
    """Precision at 10 and recall of each shortlist, then the precision of the final list."""
    shard, options = shard_of(planted.rows), planted.options
    result, seconds = timed(like_here, shard, options)
    roles = Roles(shard, planted.rows, options)
    ours = [set(ids) for ids in result.shortlist]
    figures = [planted.precision(match.nodes.values() for match in result.matches)]
    for shortlist in (ours, roles.cartesian(), roles.depth_first()):
        figures += planted.precision(shortlist), planted.precision(shortlist, MOST_LISTED)
    return [*figures, seconds]


def planted(arguments):
    print("setting | final P@10 (worst) | matcher, Cartesian, depth-first: P@10, recall | CPU s")
    for name in arguments.only or SETTINGS:
        runs = [measure(plant(SETTINGS[name], 1000 + seed)) for seed in range(arguments.seeds)]
        final, *others = (f"{statistics.fmean(column):.2f}" for column in zip(*runs, strict=True))
        print(name, f"{final} ({min(runs)[0]:.1f})", *others, sep=" | ", flush=True)


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def labelled(arguments):
    """Where each labelled fan-in of amlsim-small ranks the other two, by their receivers."""
    folder = arguments.data / "amlsim-small"
    shard, fans = read_graph([folder]), defaultdict(list)
    times = {edge["transaction"]: edge["time"] for edge in table(folder / "edges.csv")}
    for alert in table(folder / "alerts.csv"):
        fans[alert["target"]].append((times[alert["transaction"]], alert["source"]))
    for receiver, payments in fans.items():
        for chosen in (sorted(payments), sorted(payments)[:5]):
            moments, senders = zip(*chosen, strict=True)
            result = like_here(shard, LikeOptions((receiver, *senders), moments[0], moments[-1]))
            found = [match.nodes[receiver] for match in result.matches]
            ranks = {o: found.index(o) + 1 if o in found else None for o in fans if o != receiver}
            print(f"fan-in to {receiver}, {len(senders)} senders: ranks {ranks} of {len(found)}")


def grown_example(edges, touching, size, chance):
    """A connected group, grown from a random transaction by others near it in time."""
    taken = [chance.choice(edges)]
    ids, moment = {taken[0]["source"], taken[0]["target"]}, float(taken[0]["time"])
    while len(ids) < size:
        leaving = [e for i in sorted(ids) for e in touching[i] if {e["source"], e["target"]} - ids]
        if not leaving:
            break
        taken.append(
            chance.choice(sorted(leaving, key=lambda e: abs(float(e["time"]) - moment))[:5])
        )
        ids |= {taken[-1]["source"], taken[-1]["target"]}
    moments = [float(edge["time"]) for edge in taken]
    return LikeOptions(tuple(sorted(ids))[:size], min(moments), max(moments))


def speed(arguments):
    for name, column in (("amlsim", "amount"), ("bitcoin-otc", "rating")):
        shard, edges = (
            read_graph([arguments.data / name]),
            table(arguments.data / name / "edges.csv"),
        )
        touching, chance = defaultdict(list), random.Random(0)
        for edge in edges:
            touching[edge["source"]].append(edge)
            touching[edge["target"]].append(edge)
        one = LikeOptions((edges[0]["source"],), amount_column=column)
        first, again = (timed(like_here, shard, one)[1] for _ in range(2))
        print(f"{name}: one id {first:.2f} CPU s with building the features, then {again:.3f}")
        for size in (2, 3, 4, 6, 8):
            examples = (
                grown_example(edges, touching, size, chance) for _ in range(arguments.seeds)
            )
            seconds = [
                timed(like_here, shard, replace(e, amount_column=column))[1] for e in examples
            ]
            middle, worst = statistics.median(seconds), max(seconds)
            print(f"  {size} ids: median {middle:.2f}, worst {worst:.2f}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (planted, labelled, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=SETTINGS)
    parser.add_argument("--data", type=Path, default=PUBLIC_DATA)
    given = parser.parse_args()
    parts[given.part](given)
