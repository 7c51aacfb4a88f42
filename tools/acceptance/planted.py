"""The benchmark workload: noisy copies of four patterns hidden in a random graph.

    python -m tools.acceptance.planted OUT --nodes 100000 --peers 8 --layout scattered --seed 1

Writes OUT/whole/ and OUT/shard-N/ (nodes.csv and edges.csv each), OUT/NAME.json
for each pattern, and OUT/truth.json with the hidden copies. Needs numpy.
"""

import argparse
import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

NODE_LABELS, EDGE_LABELS, EDGES_PER_NODE, SCALE, COPIES = 8, 4, 5, 25.0, 20
SHAPES = {
    "path4": [(0, 1), (1, 2), (2, 3)],
    "tree6": [(0, 1), (0, 2), (2, 3), (4, 2), (4, 5)],
    "loops6": [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 2)],
    "loops10": [
        (0, 1),
        (1, 2),
        (2, 3),
        (3, 0),
        (1, 4),
        (4, 5),
        (5, 2),
        (5, 6),
        (6, 7),
        (7, 8),
        (8, 6),
        (3, 9),
        (9, 8),
    ],
}
LAYOUTS = ("scattered", "overlapping", "by-sensor", "replicated")


@dataclass
class Workload:
    node_label: np.ndarray
    node_xy: np.ndarray
    source: np.ndarray
    target: np.ndarray
    edge_label: np.ndarray
    edge_w: np.ndarray
    queries: dict
    truth: dict


def generate(nodes: int, noise: float, seed: int) -> Workload:
    """Out-degrees are even; in-degrees follow a power law, so there are hubs."""
    rng = np.random.default_rng(seed)
    edges = nodes * EDGES_PER_NODE
    node_label = rng.integers(NODE_LABELS, size=nodes)
    node_xy = rng.uniform(0, 100, (nodes, 2))
    source = rng.integers(nodes, size=edges)
    target = rng.permutation(nodes)[(nodes * rng.random(edges) ** 2).astype(int)]
    edge_label = rng.integers(EDGE_LABELS, size=edges)
    edge_w = rng.uniform(0, 100, edges)
    free_nodes, free_edges = iter(rng.permutation(nodes)), iter(rng.permutation(edges))
    queries, truth = {}, {}
    for name, links in SHAPES.items():
        size = 1 + max(map(max, links))
        labels, xy = rng.integers(NODE_LABELS, size=size), rng.uniform(10, 90, (size, 2)).round(1)
        kinds = rng.integers(EDGE_LABELS, size=len(links))
        w = rng.uniform(10, 90, len(links)).round(1)
        queries[name] = {
            "nodes": {
                f"q{k}": {"label": f"N{labels[k]}", "x": _near(xy[k, 0]), "y": _near(xy[k, 1])}
                for k in range(size)
            },
            "links": [
                {
                    "source": f"q{a}",
                    "target": f"q{b}",
                    "where": {"label": f"E{kinds[n]}", "w": _near(w[n])},
                }
                for n, (a, b) in enumerate(links)
            ],
        }
        truth[name] = []
        for _ in range(COPIES):
            at = [next(free_nodes) for _ in range(size)]
            node_label[at], node_xy[at] = labels, xy + rng.normal(0, noise, xy.shape)
            for n, (a, b) in enumerate(links):
                e = next(free_edges)
                source[e], target[e] = at[a], at[b]
                edge_label[e], edge_w[e] = kinds[n], w[n] + rng.normal(0, noise)
            truth[name].append({f"q{k}": f"v{i}" for k, i in enumerate(at)})
    return Workload(
        node_label, node_xy.round(2), source, target, edge_label, edge_w.round(2), queries, truth
    )


def _near(value: float) -> dict:
    return {"near": float(value), "scale": SCALE}


def write(work: Workload, out: Path, peers: int, layout: str, seed: int) -> None:
    """Write the whole graph, and shards whose union is the whole graph.

    scattered    a node lives on one random peer, an edge with its source
    overlapping  as scattered, and every row also on the next peer
    by-sensor    a node's label, x and y each on a random peer, an edge on any
    replicated   every peer has everything
    """
    rng = np.random.default_rng(seed)
    nodes, edges = len(work.node_label), len(work.source)
    everything = np.ones((nodes, 3), bool), np.ones(edges, bool)
    write_shard(work, out / "whole", *everything)
    if layout == "by-sensor":
        value_home, edge_home = (
            rng.integers(peers, size=(nodes, 3)),
            rng.integers(peers, size=edges),
        )
    else:
        home = rng.integers(peers, size=nodes)
        value_home, edge_home = np.repeat(home[:, None], 3, axis=1), home[work.source]
    for peer in range(peers):
        mine = {"overlapping": [peer, (peer - 1) % peers], "replicated": range(peers)}.get(
            layout, [peer]
        )
        write_shard(
            work, out / f"shard-{peer}", np.isin(value_home, mine), np.isin(edge_home, mine)
        )
    for name, query in work.queries.items():
        (out / f"{name}.json").write_text(json.dumps(query, indent=1))
    (out / "truth.json").write_text(json.dumps(work.truth))


def write_shard(work: Workload, folder: Path, values: np.ndarray, edges: np.ndarray) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "nodes.csv").open("w", newline="") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["id", "label", "x", "y"])
        for i in np.flatnonzero(values.any(axis=1)):
            cells = [f"N{work.node_label[i]}", *work.node_xy[i].tolist()]
            rows.writerow(
                [
                    f"v{i}",
                    *(cell if held else "" for cell, held in zip(cells, values[i], strict=True)),
                ]
            )
    with (folder / "edges.csv").open("w", newline="") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["source", "target", "label", "w"])
        columns = (
            a[edges].tolist() for a in (work.source, work.target, work.edge_label, work.edge_w)
        )
        rows.writerows(
            (f"v{s}", f"v{t}", f"E{kind}", w) for s, t, kind, w in zip(*columns, strict=True)
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--nodes", type=int, default=100_000)
    parser.add_argument("--peers", type=int, default=8)
    parser.add_argument("--layout", choices=LAYOUTS, default="scattered")
    parser.add_argument("--noise", type=float, default=3.0)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    write(generate(args.nodes, args.noise, args.seed), args.out, args.peers, args.layout, args.seed)
