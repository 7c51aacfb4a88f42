from collections import Counter
from itertools import permutations
from math import comb, log2
from random import Random

import numpy as np
import pytest

from p2pmatch.jobs.discover.algorithm.counting import InstanceCounter
from p2pmatch.jobs.discover.algorithm.instances import Instances
from p2pmatch.jobs.discover.algorithm.join import Effort
from p2pmatch.jobs.discover.algorithm.length import graph_length, motif_length, saving
from p2pmatch.jobs.discover.algorithm.motif import Motif
from p2pmatch.jobs.discover.algorithm.partitions import Edges, Labels, Vocabulary, assemble
from p2pmatch.jobs.discover.algorithm.ranking import MotifCount, MotifRanking, PartitionSummary


def graph_of(kinds, edges, directed=True):
    """`kinds` has a string for each node, with a letter for each of its kinds."""
    vocabulary = Vocabulary()
    nodes, names = zip(*((n, kind) for n, some in enumerate(kinds) for kind in some), strict=True)
    labels = Labels.of(np.array(nodes, np.uint64), vocabulary.encode(names))
    source, target, names = zip(*edges, strict=True)
    table = Edges(
        np.array(source, np.uint64), np.array(target, np.uint64), vocabulary.encode(names)
    )
    return assemble(vocabulary, np.arange(len(kinds), dtype=np.uint64), labels, table, directed)


def plain_bits(nodes, edges, labels):
    """Cook and Holder's encoding, term by term."""
    between = Counter(edges)
    ones = Counter(source for source, _ in between).values()
    rows = (nodes + 1) * log2(max(ones, default=0) + 1) + sum(log2(comb(nodes, k)) for k in ones)
    parallel = (len(between) + 1) * log2(max(between.values(), default=1))
    return log2(nodes) + nodes * log2(labels) + rows + len(edges) * (1 + log2(labels)) + parallel


def pair(source, target):
    return Motif((source, target), ((0, 1, "e"),), True)


CHAIN = Motif(("a", "b", "c"), ((0, 1, "e"), (1, 2, "e")), True)
FORK = Motif(("a", "b", "c"), ((0, 1, "e"), (0, 2, "e")), True)


def test_the_papers_substructures_have_the_papers_lengths():
    lengths = [motif_length("bits", motif, 8) for motif in (pair("a", "b"), CHAIN, FORK)]
    assert lengths == pytest.approx([15, 25.75489, 26.50978], abs=1e-5)


def test_the_papers_increments_give_the_papers_global_values():
    s11, s12, s21, s31 = (pair("a", kind) for kind in "bcde")
    compressed = [
        (117, {s11: 117 / 1.2182 - 15, s12: 96.63, CHAIN: 117 / 0.981511 - 25.75489}),
        (117, {s21: 117 / 1.21882 - 15, s12: 96.63}),
        (116, {s31: 85.76, s12: 96.74, FORK: 116 / 0.966017 - 26.50978}),
    ]
    table_2 = [
        {s11: 1.2182, s12: 1.04808},
        {s12: 1.1235, s21: 1.0986, s11: 1.0983},
        {s12: 1.1474, s21: 1.0638, s11: 1.0636, s31: 1.0455},
    ]
    summaries = []
    for (length, after), expected in zip(compressed, table_2, strict=True):
        counted = {motif: MotifCount(2, length - left) for motif, left in after.items()}
        summaries.append(PartitionSummary(len(summaries), 0, b"", length, 8, counted=counted))
        ranking = MotifRanking("bits", summaries)
        values = {entry.motif: entry.value for entry in ranking.ranked(finished=False)}
        assert list(values) == list(expected) == ranking.shortlist(len(expected))
        # The paper prints 350 / 305 as 1.1474.
        assert values == pytest.approx(expected, abs=2e-4)


def test_bits_saved_are_those_of_the_graph_compressed_by_hand():
    edges = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (2, 3), (1, 4), (6, 0), (6, 2), (5, 7)]
    graph = graph_of("abcabcdd", [(*edge, "e") for edge in edges])
    chosen = Instances(np.array([[0, 3], [1, 4], [2, 5]]), np.zeros(2, np.int8))
    left = [("s", "s"), ("s", "t"), ("s", "t"), (6, "s"), (6, "s"), ("t", 7)]
    before, after = plain_bits(8, edges, 5), plain_bits(4, left, 6) + 9 * log2(3)
    assert graph_length("bits", graph) == pytest.approx(before)
    assert saving("bits", graph, CHAIN, chosen) == pytest.approx(before - after)
    assert graph_length("size", graph) - saving("size", graph, CHAIN, chosen) == 4 + len(left)


def random_motif(random, nodes, directed):
    motif = Motif(tuple(random.choice("aab") for _ in range(nodes)), (), directed)
    ends = [random.sample([node, random.randrange(node)], 2) for node in range(1, nodes)]
    ends += [random.choices(range(nodes), k=2) for _ in range(random.randrange(3))]
    return motif.plus([], dict.fromkeys(motif.link(*pair, random.choice("xxy")) for pair in ends))


@pytest.mark.parametrize("directed", [True, False])
def test_renumbering_a_motif_keeps_its_canonical_form(directed):
    random = Random(1)
    for _ in range(200):
        motif = random_motif(random, random.randint(2, 9), directed)
        order = random.sample(range(len(motif.kinds)), len(motif.kinds))
        links = [(order.index(a), order.index(b), kind) for a, b, kind in motif.links]
        other = Motif(tuple(motif.kinds[node] for node in order), (), directed).plus([], links)
        form, numbering = other.canonical()
        assert form == motif.canonical()[0]
        renamed = {other.link(numbering[a], numbering[b], kind) for a, b, kind in form.links}
        assert renamed == set(other.links)


@pytest.mark.parametrize("most", [10_000, 12])
@pytest.mark.parametrize("allowance", [0, 2])
def test_counted_instances_are_real_disjoint_and_leave_no_room(allowance, most):
    counted = 0
    for seed in range(24):
        random, directed = Random(seed), seed % 2 == 0
        motif = random_motif(random, random.randint(2, 4), directed)
        kinds = [random.choice(["a", "a", "b", "ab"]) for _ in range(12)]
        edges = {
            motif.link(*random.choices(range(12), k=2), random.choice("xy")) for _ in range(45)
        }

        def cost(nodes, motif=motif, kinds=kinds, edges=edges):
            links = [motif.link(nodes[a], nodes[b], kind) for a, b, kind in motif.links]
            joined = {edge[:2] for edge in edges}
            gaps = [
                own for own, link in zip(motif.links, links, strict=True) if link[:2] not in joined
            ]
            wrong = sum(kind not in kinds[n] for kind, n in zip(motif.kinds, nodes, strict=True))
            wrong += sum(link not in edges for link in links) + len(gaps)
            return wrong if motif.without(gaps).connected else np.inf

        effort = Effort(most, np.random.default_rng(seed))
        count = InstanceCounter(
            graph_of(kinds, sorted(edges), directed), motif, np.arange(12) > 0, effort
        )
        list(count.steps(allowance))
        used = count.chosen.nodes.ravel().tolist()
        assert len({0, *used}) == len(used) + 1
        for nodes, charged in zip(count.chosen.nodes.T.tolist(), count.chosen.costs, strict=True):
            assert cost(nodes) <= charged <= allowance
        assert count.complete or most == 12
        if count.complete:
            free = set(range(1, 12)) - set(used)
            assert all(cost(nodes) > allowance for nodes in permutations(free, len(motif.kinds)))
        counted += len(count.chosen)
    assert counted > 20
