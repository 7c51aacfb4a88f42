import pytest

from p2pmatch.graph.shard import Notes, Shard
from p2pmatch.jobs.discover.miner import PartitionMiner
from tests.discover.graphs import (
    KITE,
    Data,
    alone,
    copies,
    in_noise,
    is_pattern,
    over_peers,
    size_value,
)


class Growing:
    """A shard that gets batches, and keeps its notes."""

    def __init__(self, notes=None):
        self.batches, self._notes = [], notes or Notes()

    def add(self, data):
        self.batches.append(data)
        return self.shard

    @property
    def shard(self):
        return Shard(tuple(batch.segment() for batch in self.batches), notes=self._notes)

    @property
    def size(self):
        return sum(self.batches, Data()).size


@pytest.fixture
def opened(monkeypatch):
    """The position of each piece that is worked on."""
    positions, begin = [], PartitionMiner.__init__

    def note(miner, client, position, memory):
        positions.append(position)
        begin(miner, client, position, memory)

    monkeypatch.setattr(PartitionMiner, "__init__", note)
    return positions


def test_only_the_new_batch_is_worked_on(opened):
    store = Growing()
    for number in range(8):
        opened.clear()
        batch = in_noise(copies(KITE, 6, f"b{number}-"), number, 30, 40, prefix=f"n{number}-")
        result = alone(store.add(batch))
        assert (opened, result.pieces, result.pieces_mined) == ([number], number + 1, 1)
        assert is_pattern(result.patterns[0], KITE)
        assert result.patterns[0].value == pytest.approx(size_value(store.size, 10, 6 * number + 6))
    opened.clear()
    assert (alone(store.shard).patterns, opened) == (result.patterns, [])
    assert alone(store.shard, fresh=True).pieces_mined == 8
    assert alone(store.shard, measure="bits").pieces_mined == 8


@pytest.mark.parametrize("measure", ["size", "bits"])
def test_the_global_best_is_never_the_best_of_one_increment(measure):
    store, steady = Growing(), "(a:S)<-[:e]-(b:T)"
    for number in range(3):
        local = f"(a:A{number})<-[:e]-(b:B{number})"
        batch = copies(local, 6, f"l{number}-") + copies(steady, 4, f"s{number}-")
        assert is_pattern(alone(batch.shard(), measure=measure).patterns[0], local)
        result = alone(store.add(batch), measure=measure)
        assert result.pieces_mined == 1
        assert is_pattern(result.patterns[0], steady if number else local)
    assert result.patterns[0].instances == 12


def halves(data):
    first = [edge for edge in data.edges if edge[2] in "pq"]
    return Data(data.rows, first), Data([], [edge for edge in data.edges if edge not in first])


def test_a_batch_completes_instances_that_earlier_ones_began():
    store, (begun, rest) = Growing(), halves(copies(KITE, 20))
    assert len(alone(store.add(begun)).patterns[0].query.links) == 2
    result = alone(store.add(rest + Data([], begun.edges[:7])))
    assert is_pattern(result.patterns[0], KITE)
    assert (result.patterns[0].instances, result.length, result.pieces_mined) == (20, 200, 1)


def test_a_batch_on_any_peer_leaves_the_other_summaries_standing():
    stores, (begun, rest) = [Growing(), Growing()], halves(copies(KITE, 20))
    stores[0].add(copies(KITE, 5, "own"))
    stores[1].add(begun)
    assert over_peers([store.shard for store in stores]).patterns[0].instances in (5, 25)
    stores[0].add(rest)
    result = over_peers([store.shard for store in stores])
    assert is_pattern(result.patterns[0], KITE)
    assert (result.patterns[0].instances, result.pieces, result.pieces_mined) == (25, 3, 1)


def test_labels_that_come_late_or_go_again_void_the_summaries():
    store, data = Growing(), copies(KITE, 20)
    unlabelled = alone(store.add(Data([], data.edges))).patterns
    result = alone(store.add(Data(data.rows)))
    assert is_pattern(result.patterns[0], KITE)
    assert (result.patterns[0].instances, result.pieces_mined) == (20, 2)
    store.batches.pop()
    assert alone(store.shard).patterns == unlabelled


def test_a_removed_batch_is_no_longer_counted():
    store = Growing()
    for number in range(3):
        alone(store.add(copies(KITE, 5 + number, f"b{number}-")))
    del store.batches[1]
    result = alone(store.shard)
    assert (result.patterns[0].instances, result.pieces_mined) == (12, 1)


def test_lost_notes_cost_time_and_nothing_else():
    class Forgetful(Notes):
        def get(self, increment, topic):
            return None if "claims" in topic else super().get(increment, topic)

    store, (begun, rest) = Growing(Forgetful()), halves(copies(KITE, 20))
    alone(store.add(begun))
    result = alone(store.add(rest))
    assert (result.outcome.status, result.pieces_mined) == ("complete", 2)
    assert result.patterns[0].instances == 20
