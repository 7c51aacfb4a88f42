"""Counts that are summed rather than walked, against igraph and against formulas."""

import math
import random
from itertools import combinations, permutations

import igraph
import pytest

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.document import parse_query
from p2pmatch.query.text import parse_text
from tests.match.cases import SYMMETRIC, build
from tests.match.running import match_here
from tests.match.test_against_reference import shrink_blocks


def random_pattern(rng):
    """A symmetric one, or a tree with perhaps one more link."""
    if rng.random() < 0.4:
        pairs = [(p[:2], p[2:4]) for p in rng.choice(SYMMETRIC).split() if "!" not in p]
        names = sorted({name for pair in pairs for name in pair})
        return sorted({(names.index(a), names.index(b)) for a, b in pairs if a != b})
    size = rng.randint(2, 7)
    pairs = [(rng.randrange(rng.choice([1, node])), node) for node in range(1, size)]
    pairs += [tuple(sorted(rng.sample(range(size), 2)))] * (rng.random() < 0.3)
    return [pair[:: rng.choice([1, 1, -1])] for pair in sorted(set(pairs))]


@pytest.mark.parametrize("seed", range(200))
def test_counts_agree_with_igraph(seed, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.join.counting._FEW", 0)
    if seed % 8 == 0:
        shrink_blocks(monkeypatch)
    links, directed, kinds = random_pattern(rng), rng.random() < 0.6, rng.choice([1, 1, 2, 4])
    size = 7 + 2 * kinds
    labels = [rng.randrange(kinds) for _ in range(size)]
    edges = [tuple(rng.choices(range(size), k=2)) for _ in range(size * (1 + kinds + directed))]
    pattern = igraph.Graph(links, directed=directed).simplify()
    wanted = [rng.choice([0, rng.randrange(kinds)]) for _ in pattern.vs]
    data = igraph.Graph(size, edges, directed=directed).simplify()
    mappings = data.get_subisomorphisms_vf2(pattern, color1=labels, color2=wanted)

    rows = [{"id": str(node), "label": f"k{label}"} for node, label in enumerate(labels)]
    shard = Shard((build(rows, [{"source": str(a), "target": str(b)} for a, b in edges]),))
    nodes = {
        f"n{n}": {"label": {"equals": f"k{k}", "required": True}} for n, k in enumerate(wanted)
    }
    written = [{"source": f"n{a}", "target": f"n{b}", "directed": directed} for a, b in links]
    query = parse_query({"nodes": nodes, "links": written})
    counts = {"mappings": len(mappings), "sets": len(set(map(frozenset, mappings)))}
    for distinct, count in counts.items():
        assert match_here(shard, query, MatchOptions(count=True, distinct=distinct)).count == count


@pytest.fixture(scope="module")
def hub():
    """One hub, paid 1 to 200 by as many senders, and paying the first 50 of them."""
    edges = [{"source": f"s{n}", "target": "hub", "w": str(n)} for n in range(1, 201)]
    edges += [{"source": "hub", "target": f"s{n}", "w": "0"} for n in range(1, 51)]
    return Shard((build([], edges),))


def star(arms, link="-->"):
    return ", ".join(f"(s{n}){link}(m)" for n in range(arms))


def test_a_count_too_large_to_walk_or_for_64_bits(hub):
    mappings = MatchOptions(count=True, distinct="mappings")
    assert match_here(hub, parse_text(star(20)), mappings).count == math.perm(200, 20)
    both_ways = parse_text(f"{star(20)}, (m)-->(x), (m)-->(y)")
    assert match_here(hub, both_ways, mappings).count == 50 * 49 * math.perm(198, 20)
    assert match_here(hub, parse_text(star(20)), MatchOptions(count=True)).count == math.comb(
        200, 20
    )


@pytest.mark.parametrize(("distinct", "extras"), [("sets", [0, 1, 2, 2]), ("mappings", [0] * 4)])
def test_a_large_star_is_ranked(hub, distinct, extras):
    query = parse_text(star(40, "-[{w: ~0 +- 256}]->"))
    result = match_here(hub, query, MatchOptions(k=4, distinct=distinct))
    assert [match.cost for match in result.matches] == [(820 + extra) / 256 for extra in extras]


def test_many_branches_between_two_nodes_are_ranked():
    edges = [{"source": "a", "target": f"m{n}", "w": str(n)} for n in range(60)]
    edges += [{"source": f"m{n}", "target": f"z{n % 2}", "w": str(n)} for n in range(60)]
    link = "-[{w: ~0 +- 64}]->"
    query = parse_text(", ".join(f"(a){link}(m{n}){link}(z)" for n in range(15)))
    result = match_here(Shard((build([], edges),)), query, MatchOptions(k=2))
    assert [match.cost for match in result.matches] == [420 / 64, 424 / 64]


@pytest.mark.parametrize("seed", range(20))
def test_a_star_with_several_possible_hubs_is_one_set(seed, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr("p2pmatch.jobs.match.algorithm.join.counting._FEW", seed % 2 * 1000)
    arms, edges = rng.randint(2, 6), {e for e in permutations(range(9), 2) if rng.random() < 0.75}
    stars = [
        nodes
        for nodes in combinations(range(9), arms + 1)
        if any(all((node, hub) in edges for node in nodes if node != hub) for hub in nodes)
    ]
    shard = Shard((build([], [{"source": str(a), "target": str(b)} for a, b in edges]),))
    assert match_here(shard, parse_text(star(arms)), MatchOptions(count=True)).count == len(stars)
