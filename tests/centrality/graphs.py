"""Graphs as lists of id pairs, and what igraph says of them."""

import asyncio
import random

import igraph
import pytest

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.centrality.model import CentralityOptions
from p2pmatch.jobs.centrality.originator import rank_brokers
from p2pmatch.jobs.core.job import Control


def named(pairs):
    return [(f"n{source}", f"n{target}") for source, target in pairs]


def random_edges(seed, nodes, edges):
    """With self-loops and repeats."""
    rng = random.Random(seed)
    return named((rng.randrange(nodes), rng.randrange(nodes)) for _ in range(edges))


def grid(side):
    return named(igraph.Graph.Lattice([side, side], circular=False).get_edgelist())


def layers(count, width):
    """Each layer points at all of the next, so there are `width` ** `count` paths."""
    cells = [(d, a, b) for d in range(count) for a in range(width) for b in range(width)]
    return named((d * width + a, (d + 1) * width + b) for d, a, b in cells)


def shard_of(edges, rows=(), tag=""):
    """Repeated pairs become parallel edges, and `tag` sets these apart from another shard's."""
    builder = SegmentBuilder()
    builder.add_rows(list(rows), {"label": ["row"] * len(rows)})
    serials = [f"{tag}{serial}" for serial in range(len(edges))]
    builder.add_edges([s for s, _ in edges], [t for _, t in edges], {"serial": serials})
    return Shard((builder.build(),))


def by_igraph(edges, rows=(), undirected=False, **subset):
    graph = igraph.Graph(directed=not undirected)
    graph.add_vertices(sorted({*rows, *(end for edge in edges for end in edge)}))
    graph.add_edges(edges)
    values = graph.simplify().betweenness(**subset)
    return pytest.approx(dict(zip(graph.vs["name"], values, strict=True)), rel=1e-9, abs=1e-9)


def values_of(result):
    values = {node.id: node.betweenness for node in result.nodes}
    assert len(values) == len(result.nodes)
    assert list(values.values()) == sorted(values.values(), reverse=True)
    return values


def rank_locally(shard, *arguments, **options):
    async def rank():
        async with local_endpoint(shard) as endpoint:
            return await ranking(endpoint, *arguments, **options)

    return asyncio.run(rank())


def deal(edges, count, seed=0, copies=1):
    """Each edge goes to `copies` shards drawn at random, where it has other attributes."""
    rng, hands = random.Random(seed), [[] for _ in range(count)]
    for edge in edges:
        for hand in rng.sample(hands, copies):
            hand.append(edge)
    return hands


def shards_of(hands):
    return [shard_of(hand, tag=f"{number}.") for number, hand in enumerate(hands)]


def ranking(endpoint, control=None, on_progress=None, k=None, gather=False, **options):
    asked = CentralityOptions(k=k, gather=gather, **options)
    return rank_brokers(endpoint, asked, control or Control(), on_progress)
