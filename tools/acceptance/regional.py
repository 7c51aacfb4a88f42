"""The planted workload as sites would collect it: most edges stay inside one site.

    python -m tools.acceptance.regional OUT --nodes 100000 --peers 8 --border 0.02 --seed 1

A node's row lives at its site, and an edge with its source. `border` is the share of
edges that may lead anywhere; the others stay at home. Half of each pattern's hidden
copies lie in one site, and half straddle two. Writes the same files as planted.py.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from tools.acceptance import planted


def localise(work: planted.Workload, peers: int, border: float, seed: int) -> np.ndarray:
    """Rewire `work` in place, and return each node's site."""
    rng = np.random.default_rng([seed, peers])
    nodes = len(work.node_label)
    home, hidden = rng.integers(peers, size=nodes), []
    for name, copies in work.truth.items():
        for number, copy in enumerate(copies):
            at = np.array([int(node[1:]) for node in copy.values()])
            first, second = rng.integers(peers, size=2)
            home[at] = first
            if number % 2:
                home[at[len(at) // 2 :]] = second
            hidden += [at[a] * nodes + at[b] for a, b in planted.SHAPES[name]]
    stays = rng.random(len(work.source)) >= border
    stays &= ~np.isin(work.source * nodes + work.target, hidden)
    for site in range(peers):
        locals_, moved = np.flatnonzero(home == site), stays & (home[work.source] == site)
        work.target[moved] = locals_[(len(locals_) * rng.random(moved.sum()) ** 2).astype(int)]
    return home


def write(out: Path, nodes: int, peers: int, border: float, seed: int, noise: float = 3.0) -> None:
    work = planted.generate(nodes, noise, seed)
    home = localise(work, peers, border, seed)
    every_edge = np.ones(len(work.source), bool)
    planted.write_shard(work, out / "whole", np.ones((nodes, 3), bool), every_edge)
    for peer in range(peers):
        values = np.repeat((home == peer)[:, None], 3, axis=1)
        planted.write_shard(work, out / f"shard-{peer}", values, home[work.source] == peer)
    for name, query in work.queries.items():
        (out / f"{name}.json").write_text(json.dumps(query, indent=1))
    (out / "truth.json").write_text(json.dumps(work.truth))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--nodes", type=int, default=100_000)
    parser.add_argument("--peers", type=int, default=8)
    parser.add_argument("--border", type=float, default=0.02)
    parser.add_argument("--noise", type=float, default=3.0)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    write(args.out, args.nodes, args.peers, args.border, args.seed, args.noise)
