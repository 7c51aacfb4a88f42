from itertools import product

import numpy as np
import pytest

from p2pmatch.graph.shard import Shard
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.propagation.channels import SILENT
from p2pmatch.jobs.match.algorithm.propagation.messages import BeliefMessage, Method, Runs
from p2pmatch.jobs.match.algorithm.propagation.neighbour import keep_top, quantise
from p2pmatch.jobs.match.algorithm.propagation.propagator import ShardPropagator
from p2pmatch.jobs.match.methods.messages import pack_message, unpack_message
from p2pmatch.query.document import parse_query
from tests.match.cases import build

NEAR_0 = {"near": 0, "scale": 1}
PATH = {
    "nodes": {name: {name: NEAR_0} for name in "abc"},
    "links": [{"source": s, "target": t, "where": {"w": NEAR_0}} for s, t in ("ab", "cb")],
}
PUSH, PULL = Method(push=True), Method()


def units_of(tables, method):
    pattern = Pattern(parse_query(PATH))
    holders = [Holder.of(pattern, Shard((build(*table),))) for table in tables]
    plan, numbers = Plan.of(pattern, [each.survey() for each in holders]), set(range(len(tables)))
    return [
        ShardPropagator(h.pricings[0], plan, method, numbers - {n}, 1 << 30)
        for n, h in enumerate(holders)
    ]


def exchange(propagators, steps):
    """Every propagator steps and writes to all the others. Returns how many values were sent."""
    sent = 0
    for _ in range(steps):
        for propagator in propagators:
            propagator.step()
        for sender, propagator in enumerate(propagators):
            for receiver, message in propagator.write(list(propagator.borders)).items():
                sent += sum(len(runs.starts) for runs in message.offers + message.values)
                propagators[receiver].read(sender, unpack_message(pack_message(message), 99))
    return sent


def beliefs_of(propagators, node, ids):
    best = {}
    for propagator in propagators:
        for key, belief in zip(
            *(each.tolist() for each in propagator.best(1000)[node]), strict=True
        ):
            best[key] = min(belief, best.get(key, np.inf))
    return np.array([best[key] for key in keys_of(ids).tolist()])


def random_graph(seed, shards, size=7, top=0.7):
    random = np.random.default_rng(seed)
    ids, costs = [f"v{n}" for n in range(size)], random.uniform(0, top, (3, size)).round(3)
    edges = np.where(random.random((size, size)) < 2 / size, random.random((size, size)), np.inf)
    edges = edges.round(3)
    np.fill_diagonal(edges, np.inf)
    tables = [([], []) for _ in range(shards)]
    for n, name in enumerate(ids):
        row = {"id": name} | {role: str(costs[r, n]) for r, role in enumerate("abc")}
        tables[random.integers(shards)][0].append(row)
    for s, t in np.argwhere(edges < np.inf):
        edge = {"source": ids[s], "target": ids[t], "w": str(edges[s, t])}
        tables[random.integers(shards)][1].append(edge)
    return ids, costs, edges, tables


def best_connected_parts(costs, edges, pars):
    """By brute force: the least that a connected part of a -> b <- c costs over par."""
    least = np.full(costs.shape, np.inf)
    for part in ([0], [1], [2], [0, 1], [1, 2], [0, 1, 2]):
        for chosen in product(range(costs.shape[1]), repeat=len(part)):
            at = dict(zip(part, chosen, strict=True))
            total = sum(costs[node, at[node]] - pars[node] for node in part)
            total += sum(edges[at[n], at[1]] - pars[3] for n in part if n != 1 and 1 in part)
            least[part, chosen] = np.minimum(least[part, chosen], total)
    return least


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("shards", "method"), [(1, PULL), (3, PUSH), (3, PULL)])
def test_on_a_tree_a_belief_is_the_best_connected_part_of_a_match(seed, shards, method):
    ids, costs, edges, tables = random_graph(seed, shards)
    propagators = units_of(tables, method)
    exchange(propagators, 20)
    expected = best_connected_parts(costs, edges, propagators[0].channels.pars)
    assert (expected < costs - np.array(propagators[0].channels.pars[:3])[:, None] - 0.05).any()
    for node in range(3):
        np.testing.assert_allclose(beliefs_of(propagators, node, ids), expected[node], atol=0.02)


def chain(name, a, b, c):
    rows = [
        {"id": f"{name}{role}", "a": "1", "b": "1", "c": "1", role: str(cost)}
        for role, cost in zip("abc", (a, b, c), strict=True)
    ]
    return rows, [{"source": f"{name}{role}", "target": f"{name}b", "w": "0"} for role in "ac"]


def test_support_wins_a_place_from_a_cheaper_but_lonely_node():
    rows, edges = chain("x", 0.3, 0, 0)
    lonely = {"id": "lonely", "a": "0", "b": "1", "c": "1"}
    (propagator,) = units_of([([*rows, lonely], edges)], Method(active=0.25))
    ids = build([*rows, lonely], edges).ids
    history = []
    for _ in range(4):
        propagator.step()
        history.append([ids[n] for n in propagator.active[0].tolist()])
    assert history[0] == ["lonely"]
    assert history[-1] == ["xa"]


@pytest.mark.parametrize("delay", [1, 3])
def test_a_late_letter_gives_the_belief_that_a_punctual_one_would(delay):
    def belief(late):
        propagator, _ = units_of([chain("x", 0, 0, 0), chain("y", 0, 0, 0)], PUSH)
        propagator.step()
        propagator.write([1])
        silence = Runs.single(np.empty(0, np.uint8), np.empty(0, np.int64))
        news = Runs(np.arange(3), np.zeros(3, np.int64), np.zeros(3, np.uint8))
        for step in range(delay + 1):
            if step == late:
                propagator.read(1, BeliefMessage(1, [np.empty(0, np.uint64)], [], [news, silence]))
            propagator.step()
        return beliefs_of([propagator], 0, ["xa", "xb", "xc"])

    np.testing.assert_allclose(belief(late=delay), belief(late=0), atol=1e-9)
    assert (belief(late=None) > belief(late=0) + 0.1).all()


def test_withdrawing_a_unit_takes_its_messages_back_out():
    rows, edges = chain("x", 0, 0, 0)
    propagators, alone = units_of([(rows, []), ([], edges)], PUSH), units_of([(rows, [])], PUSH)
    exchange(propagators, 8)
    exchange(alone, 8)
    assert beliefs_of(propagators[:1], 1, ["xb"]) < beliefs_of(alone, 1, ["xb"]) - 1
    propagators[0].withdraw(1)
    propagators[0].step()
    assert beliefs_of(propagators[:1], 1, ["xb"]) == pytest.approx(
        beliefs_of(alone, 1, ["xb"]), abs=0.01
    )


def test_each_economy_sends_fewer_values_than_plain_pushing():
    tables = random_graph(0, 3, size=300, top=1)[3]
    plain = exchange(units_of(tables, PUSH), 6)
    for method in (Method(True, top_values=0.05), Method(True, quantise=1), Method(active=0.05)):
        assert 0 < exchange(units_of(tables, method), 6) < 0.8 * plain


def test_nothing_is_sent_about_a_node_that_the_other_shard_lacks():
    assert exchange(units_of([chain("x", 0, 0, 0), chain("y", 0, 0, 0)], PUSH), 4) == 0


def test_top_values():
    levels = np.array([9, SILENT, 2, 9, 30], np.uint8)
    assert keep_top(levels, 2).tolist() == [9, SILENT, 2, SILENT, SILENT]
    assert keep_top(levels, 5).tolist() == levels.tolist()


def test_flat_clusters_merge_and_a_peak_stays_alone():
    starts, orders, costs = quantise(np.array([5, 5, 5, 5, 0, 5, 6, 6.1, 7]), 1, 0.001)
    assert starts.tolist() == [0, 4, 5, 6, 8]
    assert orders.tolist() == [2, 0, 0, 1, 0]
    assert costs == pytest.approx([5, 0, 5, -np.log((np.exp(-6) + np.exp(-6.1)) / 2), 7])


@pytest.mark.parametrize("nats", [0, 0.01, 0.3, 50])
@pytest.mark.parametrize("count", [1, 64, 333])
def test_quantising_keeps_the_mass_and_adds_at_most_the_entropy_allowed(nats, count):
    costs = np.random.default_rng(count).choice([0, 1, 3, 3.1, 3.2, np.inf], count)
    costs[0] = 2
    starts, orders, merged = quantise(costs, 0.5, nats)
    assert np.cumsum([0, *1 << orders]).tolist() == [*starts, count]
    before, after = np.exp(-2 * costs), np.exp(-2 * merged).repeat(1 << orders)
    assert after.sum() == pytest.approx(before.sum())

    def entropy(weights):
        chances = weights[weights > 0] / weights.sum()
        return -(chances * np.log(chances)).sum()

    assert -1e-9 <= entropy(after) - entropy(before) <= nats + 1e-9
    assert nats < 50 or len(starts) == count.bit_count()


def test_a_letter_about_nodes_that_were_never_asked_for_is_refused():
    propagator, _ = units_of([chain("x", 0, 0, 0), chain("y", 0, 0, 0)], PUSH)
    huge = Runs(np.array([0]), np.array([30]), np.zeros(1, np.uint8))
    with pytest.raises(ValueError, match="more nodes than were asked"):
        propagator.read(
            1,
            unpack_message(pack_message(BeliefMessage(1, [np.empty(0, np.uint64)], [], [huge])), 9),
        )
