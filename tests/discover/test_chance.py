"""What is no accident is listed, however common the accidents are."""

from random import Random

import networkx as nx
import pytest

from p2pmatch.graph.readers import read_graph
from tests.discover.graphs import KITE, Data, alone, copies, is_pattern, over_peers, scattered
from tools.acceptance import register

COMPANIES = (
    "(p:person)-[:owns]->(a:company)-[:uses]->(:account)-[:pays]->(:account)"
    "<-[:uses]-(b:company)<-[:owns]-(p), (a)-[:uses]->(:address)<-[:uses]-(b)"
)
RING = "(a:A)-[:p]->(b:A)-[:q]->(c:B)-[:p]->(d:C)-[:q]->(a)"
TREE = "(a:B)-[:q]->(b:D)-[:r]->(c:A), (b)-[:r]->(d:C)<-[:q]-(e:D)"


def found(result, text):
    return next(pattern for pattern in result.patterns if is_pattern(pattern, text))


def among_common_edges(data, seed, nodes=4000):
    """The background has the planted labels, and far more of the first ones."""
    random = Random(seed)
    rows = [(f"n{n}", random.choices("ABCDE", [8, 5, 3, 2, 1])[0]) for n in range(nodes)]
    ids = [name for name, _ in data.rows + rows]
    kinds = random.choices("pqrst", [8, 4, 2, 1, 1], k=3 * nodes)
    return data + Data(rows, [(*random.sample(ids, 2), kind) for kind in kinds])


@pytest.mark.parametrize("seed", [11, 12])
def test_the_registers_motif_is_among_the_five(seed, tmp_path):
    register.write(tmp_path, 10_000, 100, seed)
    result = alone(read_graph([tmp_path]), seed=seed)
    motif = found(result, COMPANIES)
    assert motif.instances >= 100 and motif.expected <= 2
    for other in (pattern for pattern in result.patterns if pattern is not motif):
        assert other.expected == pytest.approx(other.instances, rel=0.3)


def test_three_motifs_are_listed_and_no_fragment_of_them():
    planted = copies(KITE, 60) + copies(RING, 50, "r") + copies(TREE, 70, "t")
    result = alone(among_common_edges(planted, 1).shard())
    for text in (KITE, RING, TREE):
        assert found(result, text).instances > 4 * found(result, text).expected
    assert sum(p.instances > 2 * p.expected for p in result.patterns) == 3


def test_sites_find_and_count_a_motif_without_gathering():
    data = among_common_edges(copies(KITE, 60), 2, 2000)
    kite = found(over_peers([data, *scattered(copies(KITE, 10, "x"), 2, 1)]), KITE)
    assert kite.instances >= 70 and kite.expected <= 2


def test_a_mesh_stands_out_from_chance_and_its_rewired_twin_does_not():
    def best_ratio(graph):
        data = Data([], [(f"v{a}", f"v{b}", "") for a, b in graph.edges])
        patterns = alone(data.shard(), direction="ignore", max_links=6).patterns
        return max(pattern.instances / (pattern.expected + 1) for pattern in patterns)

    mesh = nx.random_geometric_graph(1500, 0.026, seed=1)
    assert best_ratio(mesh) > 5
    assert best_ratio(nx.double_edge_swap(mesh, 10_000, 100_000, seed=1)) < 1.3
