"""Small graphs with known patterns, ways to cut them, and ways to run a job on them."""

import asyncio
from dataclasses import dataclass, field
from random import Random

import networkx as nx

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.jobs.discover.originator import discover
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.text import parse_text
from p2pmatch.sim import run_on

KITE = "(a:A)-[:p]->(b:B)-[:q]->(c:C)-[:r]->(a), (c)-[:s]->(d:D)-[:t]->(e:E)"


@dataclass
class Data:
    rows: list = field(default_factory=list)
    """(id, label)"""
    edges: list = field(default_factory=list)
    """(source, target, label)"""

    def __add__(self, other):
        return Data(self.rows + other.rows, self.edges + other.edges)

    @property
    def size(self):
        nodes = {row[0] for row in self.rows} | {end for edge in self.edges for end in edge[:2]}
        return len(nodes) + len(set(self.edges))

    def segment(self):
        builder = SegmentBuilder()
        if self.rows:
            ids, labels = zip(*self.rows, strict=True)
            builder.add_rows(ids, {"label": labels})
        if self.edges:
            sources, targets, labels = zip(*self.edges, strict=True)
            builder.add_edges(sources, targets, {"label": labels})
        return builder.build()

    def shard(self):
        return Shard((self.segment(),))

    def both_ways(self):
        return self + Data([], [(b, a, label) for a, b, label in self.edges])

    def write(self, folder):
        folder.mkdir()
        for name, header, lines in (
            ("nodes.csv", "id,label", self.rows),
            ("edges.csv", "source,target,label", self.edges),
        ):
            (folder / name).write_text("\n".join([header, *map(",".join, lines)]) + "\n")
        return folder


def copies(pattern, count, prefix="k"):
    query, data = parse_text(pattern), Data()
    for copy in range(count):
        ids = [f"{prefix}{copy}{node.name}" for node in query.nodes]
        data.rows += zip(ids, map(_label, query.nodes), strict=True)
        data.edges += [(ids[link.source], ids[link.target], _label(link)) for link in query.links]
    return data


def in_noise(data, seed, nodes=150, edges=250, prefix="n"):
    """With more nodes, and edges of rare kinds among all."""
    random = Random(seed)
    rows = [(f"{prefix}{number}", f"N{random.randrange(12)}") for number in range(nodes)]
    ids = [name for name, _ in data.rows + rows]
    noise = [(*random.sample(ids, 2), f"x{random.randrange(8)}") for _ in range(edges)]
    return data + Data(rows, noise)


def scattered(data, count, seed):
    """Every row and edge goes anywhere, so labels are seldom with their edges."""
    random, parts = Random(seed), [Data() for _ in range(count)]
    for row in data.rows:
        random.choice(parts).rows.append(row)
    for edge in data.edges:
        random.choice(parts).edges.append(edge)
    return parts


def in_process(shard, job):
    async def main():
        async with local_endpoint(shard) as endpoint:
            return await job(endpoint)

    return asyncio.run(main())


def alone(shard, **options):
    return in_process(shard, lambda e: discover(e, DiscoveryOptions(**options), Control()))


def over_peers(parts, conditions=None, **options):
    shards = [part if isinstance(part, Shard) else part.shard() for part in parts]
    wanted = DiscoveryOptions(**{"gather": False} | options)
    return run_on(shards, lambda e: discover(e, wanted, Control()), conditions=conditions)


def matched(shard, pattern):
    """How many disjoint instances `match` lists."""
    options = MatchOptions(k=None, distinct="disjoint", max_cost=pattern.max_cost)
    return len(
        in_process(shard, lambda e: find_matches(e, pattern.query, options, Control())).matches
    )


def is_pattern(found, text):
    def graph(query):
        graph = nx.MultiDiGraph()
        graph.add_nodes_from((i, {"label": _label(node)}) for i, node in enumerate(query.nodes))
        for link in query.links:
            ends = link.source, link.target
            for source, target in [ends] if link.directed else [ends, ends[::-1]]:
                graph.add_edge(source, target, label=_label(link))
        return graph

    same = nx.isomorphism.categorical_multiedge_match("label", "")
    return nx.is_isomorphic(graph(found.query), graph(parse_text(text)), dict.__eq__, same)


def size_value(graph_size, pattern_size, instances):
    return graph_size / (pattern_size + graph_size - instances * (pattern_size - 1))


def _label(part):
    return part.terms[0].test.options[0] if part.terms else ""
