"""Planted patterns learned in one process and over simulated peers: `python -m tools.bench.learn`.

Three patterns are planted among the nodes of a random graph, and learned without gathering. A
pattern counts as recovered only with its exact shape and terms. Its F-score is that of `match`
with the learned query, asked for as many matches as `learn` counted.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import mean
from typing import Any

from p2pmatch.cli.output import format_bytes, print_table
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.learn.model import LearnResult
from tests.learn.planting import LADDER, LOOPS, TREE, Garden, learn_here, learn_on_peers

# The test helpers carry no types.
new_garden: Callable[..., Any] = Garden
LEAST_F, WIDEST_GAP = 0.9, 0.02


def measure(garden: Any, whole: Shard, run: Callable[[], LearnResult]) -> tuple[float, list[str]]:
    """The mean F-score, and a row of the table."""
    began = time.process_time()
    result = run()
    seconds, stats = time.process_time() - began, result.outcome.stats
    pairs = [(each, each.among(result.patterns, garden.noise)) for each in garden.planted]
    found = [(planted, pattern) for planted, pattern in pairs if pattern]
    scores = [planted.f_score(whole, pattern) if pattern else 0.0 for planted, pattern in pairs]
    errors = [planted.error_of(pattern.query, garden.noise) for planted, pattern in found]
    return mean(scores), [
        f"{len(found)} of {len(pairs)}",
        str(len(result.patterns) - len(found)),
        f"{max(errors, default=float('nan')):.2f}",
        " ".join(f"{score:.2f}" for score in scores),
        f"{seconds:.1f}",
        format_bytes(stats.bytes),
        str(stats.messages),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, usual in (("nodes", 20_000), ("copies", 100), ("peers", 4), ("seeds", 5)):
        parser.add_argument(f"--{name}", type=int, default=usual)
    parser.add_argument("--noise", type=float, default=3.0)
    layouts = "scattered", "overlapping", "by-sensor"
    parser.add_argument("--layout", choices=layouts, default=layouts[0])
    flags = parser.parse_args()
    rows, scores = [], []
    for seed in range(1, flags.seeds + 1):
        garden = new_garden(flags.nodes, seed, noise=flags.noise)
        for shape in (TREE, LOOPS, LADDER):
            garden.plant(garden.design(shape), flags.copies)
        whole, shards = garden.whole(), garden.shards(flags.peers, flags.layout)
        alone, own_row = measure(garden, whole, partial(learn_here, whole))
        shared, row = measure(garden, whole, partial(learn_on_peers, shards))
        rows += [[str(seed), "1", *own_row], [str(seed), str(flags.peers), *row]]
        scores.append((alone, shared))
        print(*rows[-2:], sep="\n", file=sys.stderr)
    headers = "seed, peers, recovered, others, worst error, F, CPU s, sent, messages"
    print_table(headers.split(", "), rows)
    least, gap = min(map(min, scores)), max(abs(alone - shared) for alone, shared in scores)
    print(f"Lowest mean F {least:.3f}; peers differ from one process by at most {gap:.3f}.")
    sys.exit(least < LEAST_F or gap > WIDEST_GAP)


if __name__ == "__main__":
    main()
