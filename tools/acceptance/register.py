"""A company register with skewed degrees, Zipf labels and log-normal attributes, hiding one motif.

    python -m tools.acceptance.register OUT --nodes 10000 --copies 100 --seed 1

The motif has 6 nodes and 7 links, and its copies keep their background edges. Writes
OUT/nodes.csv, OUT/edges.csv, and OUT/truth.json with each copy's ids. Needs numpy.
"""

import argparse
import csv
import json
from pathlib import Path

import numpy as np

KINDS = ["person", "company", "account", "address", "phone", "device", "trust", "agent"]
TIES = ["pays", "owns", "uses", "knows"]
ROLES = [0, 1, 1, 2, 2, 3]
LINKS = [(0, 1, 1), (0, 2, 1), (1, 3, 2), (2, 4, 2), (3, 4, 0), (1, 5, 2), (2, 5, 2)]


def _zipf(count: int, power: float = 1.0) -> np.ndarray:
    weights = np.arange(1, count + 1) ** -power
    return weights / weights.sum()


def write(out: Path, nodes: int, copies: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    kind = rng.choice(len(KINDS), nodes, p=_zipf(len(KINDS)))
    size = rng.lognormal(6 + 0.3 * kind, 1.2)
    ends = rng.choice(nodes, (3 * nodes, 2), p=rng.permutation(_zipf(nodes, 0.7)))
    ties = rng.choice(len(TIES), len(ends), p=_zipf(len(TIES)))
    edges = list(zip(*ends.T, ties, rng.lognormal(5, 1.5, len(ends)), strict=True))
    sizes, amounts = rng.lognormal(6.5, 1.2, len(ROLES)), rng.lognormal(5, 1.5, len(LINKS))
    hidden = rng.permutation(nodes)[: copies * len(ROLES)].reshape(copies, len(ROLES))
    for at in hidden:
        kind[at], size[at] = ROLES, sizes * rng.lognormal(0, 0.05, len(ROLES))
        edges += [
            (at[a], at[b], tie, amount * rng.lognormal(0, 0.05))
            for (a, b, tie), amount in zip(LINKS, amounts, strict=True)
        ]
    out.mkdir(parents=True, exist_ok=True)
    with (out / "nodes.csv").open("w", newline="") as file:
        rows = [(f"n{i}", KINDS[kind[i]], f"{size[i]:.1f}") for i in range(nodes)]
        csv.writer(file).writerows([("id", "label", "size"), *rows])
    with (out / "edges.csv").open("w", newline="") as file:
        rows = [
            (f"n{a}", f"n{b}", TIES[tie], f"{amount:.2f}") for a, b, tie, amount in edges if a != b
        ]
        csv.writer(file).writerows([("source", "target", "label", "amount"), *sorted(rows)])
    (out / "truth.json").write_text(json.dumps([[f"n{i}" for i in at] for at in hidden]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--nodes", type=int, default=10_000)
    parser.add_argument("--copies", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    write(args.out, args.nodes, args.copies, args.seed)
