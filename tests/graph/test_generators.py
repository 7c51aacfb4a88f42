from collections import Counter
from functools import reduce
from math import comb

import numpy as np
import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.background import RMAT, explicit_edges, parse_initiator, stochastic_edges
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.writer import write_folder
from p2pmatch.query.document import parse_query
from tests.graph.content import edges, rows
from tools.acceptance import reference


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pattern_size": 1},
        {"pattern_size": 32},
        {"layout": "clustered", "shards": 5},
        {"model": "stochastic-kronecker"},
        {"model": "kronecker", "power": 4},
    ],
)
def test_copies_without_noise_are_exact_matches(tmp_path, options):
    made = plant(PlantOptions(nodes=500, noise=0, patterns=2, copies=4, **options))
    write_folder(made.whole.merged, tmp_path)
    graph = reference.Graph(tmp_path)
    used = [node for copies in made.truth.values() for copy in copies for node in copy.values()]
    assert len(set(used)) == 2 * 4 * options.get("pattern_size", 6)
    for name, query in made.queries.items():
        parse_query(query)
        assert [reference.cost(graph, query, copy) for copy in made.truth[name]] == [0] * 4


def test_size_density_and_noise_are_as_asked():
    options = PlantOptions(nodes=2000, density=3, noise=5, copies=200)
    made = plant(options)
    assert (made.whole.merged.node_count, made.whole.merged.edge_count) == (2000, 6000 + 200 * 7)
    held, wanted = dict(rows(made.whole)), made.queries["pattern-1"]["nodes"]
    errors = [
        float(held[node]["x"]) - wanted[role]["x"]["near"]
        for copy in made.truth["pattern-1"]
        for role, node in copy.items()
    ]
    assert np.std(errors) == pytest.approx(5, rel=0.1)
    assert plant(options).whole.digest == made.whole.digest


def test_clustered_shards_border_only_their_neighbours():
    made = plant(PlantOptions(nodes=3000, shards=8, layout="clustered"))
    assert Shard(tuple(s.merged for s in made.shards)).merged.digest == made.whole.merged.digest
    cell = {n: divmod(k, 3) for k, shard in enumerate(made.shards) for n, _ in rows(shard)}
    apart = Counter(np.abs(np.subtract(cell[a], cell[b])).sum() for a, b, _ in edges(made.whole))
    assert set(apart) == {0, 1}
    assert apart[1] < apart[0] / 20


@pytest.mark.parametrize(("n", "m", "k"), [(4, 1, 4), (5, 1, 3), (3, 2, 4)])
def test_the_degrees_of_a_bipartite_power_follow_the_formula(n, m, k):
    source, _ = explicit_edges(parse_initiator(f"{n}x{m}"), k)
    wanted = {n**r * m ** (k - r): comb(k, r) * n ** (k - r) * m**r for r in range(k + 1)}
    assert Counter(np.bincount(source).tolist()) == wanted


def test_an_explicit_graph_is_the_kronecker_product():
    initiator = parse_initiator("1,1,0;0,0,1;1,0,1")
    wanted = np.argwhere(reduce(np.kron, [initiator] * 3)).tolist()
    assert sorted(np.stack(explicit_edges(initiator, 3), axis=1).tolist()) == wanted


def test_stochastic_edges_come_as_often_as_the_product_says():
    initiator, random = parse_initiator("0.5,0.3;0.05,0.15"), np.random.default_rng(1)
    seen = np.zeros((8, 8))
    for _ in range(1000):
        seen[stochastic_edges(initiator, 3, 10, random)] += 1
    assert seen / 1000 == pytest.approx(1 - (1 - reduce(np.kron, [initiator] * 3)) ** 10, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"nodes": 0},
        {"noise": float("nan")},
        {"nodes": 50},
        {"layout": "clustered"},
        {"power": 3},
        {"model": "kronecker", "power": 20},
        {"model": "kronecker", "initiator": RMAT},
        {"model": "kronecker", "initiator": "1,1;1"},
    ],
)
def test_impossible_options_are_refused(options):
    with pytest.raises(InputError):
        plant(PlantOptions(**options))
