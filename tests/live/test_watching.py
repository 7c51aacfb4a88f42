"""A watch that searches only what changed, judged by the reference and by its bytes."""

import asyncio
import json
import random
import signal
import subprocess
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace

import pytest

from p2pmatch.api.live import add
from p2pmatch.errors import InputError
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Store
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.watch import service
from p2pmatch.jobs.watch.messages import LEASE
from p2pmatch.jobs.watch.originator import WatchOptions, watch_matches
from p2pmatch.jobs.watch.seen import Seen
from p2pmatch.query.text import parse_text
from p2pmatch.sim import Network, simulate
from tests.fleet import PROGRAM, Fleet, wait_until
from tests.live.data import LINK, Model, linking, save_links, settle
from tests.live.test_simulated import CHAIN, Rig, run  # noqa: F401
from tests.match.cases import build, check_best, random_case, symmetric_case
from tests.query.conditions import chained_case, conditional_case
from tools.acceptance import reference


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


def whole_searches(rig):
    return rig.network.peers["p1"].host.admitted["match"]


def change_at_random(rng, store, model, rows, edges, only_adds):
    kind = rng.choices(["add", "append", "replace", "delete", "remove"], [5, 2, 3, 2, 1])[0]
    kind = "add" if only_adds else kind
    most = 1 if kind == "delete" else 4
    tables = [rng.sample(each, min(rng.randint(0, most), len(each))) for each in (rows, edges)]
    if kind == "replace":
        tables[0] = [rng.choice(rows) | {"id": row["id"]} for row in tables[0]]
    segment, sent = build(*tables), [batch.id for batch in store.batches if batch.name != "log"]
    if kind == "remove" and sent:
        store.remove([doomed := rng.choice(sent)])
        del model.parts[doomed]
    elif not segment.node_count:
        return
    elif kind == "delete":
        store.delete(segment)
        model.erase(*tables, deleting=True)
    elif kind == "append":
        store.append(segment, "log", 0, {}, span=1)
        model.parts[object()] = tables
    else:
        batch, _ = store.add(segment, "", 0, replacing=kind == "replace")
        if kind == "replace":
            model.erase(*tables, deleting=False)
        model.parts[batch.id] = tables
    settle(store)


def case_with_matches(rng, folder, *, gaps):
    make = rng.choice([random_case] * 4 + [conditional_case] * 3 + [chained_case, symmetric_case])
    while True:
        case = make(rng.randrange(10**6))
        if gaps:
            case.document["max_missing"] = rng.randint(1, 2)
        elif rng.random() < 0.7:
            case.document.pop("max_missing", None)
        priced = reference.mappings(reference.Graph(*case.write(folder)), case.document)
        if len(priced) > 4:
            return case, [cost for cost, _ in priced]


def check_history(seed, folder, steps=8, flag=None):
    """Returns how many sightings there were after the first look, and how many whole searches."""
    rng = random.Random(f"history {seed}")
    only_adds = seed % 3 == 0
    case, costs = case_with_matches(rng, folder, gaps=only_adds)
    rows, edges = ([item for tables in case.tables for item in tables[n]] for n in (0, 1))
    most = rng.choice(costs[4:60]) + rng.choice([0, 0.37])
    options = WatchOptions(
        most, rng.choice(["sets", "mappings"]), ceased=rng.random() < (0.2 if only_adds else 0.6)
    )
    if flag:
        values = {"per": rng.choice([*case.document["nodes"]]), "distinct": "edges", "exact": True}
        options = replace(options, **{flag: values[flag]})
        options = replace(options, ceased=options.ceased or flag == "distinct")
    document = reference.exact(case.document) if options.exact else case.document
    models, sightings = {f"p{n}": Model() for n in range(3)}, []

    def identity(nodes):
        if options.per:
            return nodes[options.per]
        ids = tuple(nodes[name] for name in case.document["nodes"])
        return frozenset(filter(None, ids)) if options.distinct == "sets" else ids

    def expected(graph):
        priced = [p for p in reference.mappings(graph, document) if p[0] <= most + 1e-9]
        if options.per:
            priced = reference.per(priced, options.per)
        elif options.distinct == "sets":
            priced = reference.distinct_sets(priced)
        return {identity(nodes): cost for cost, nodes in priced}

    def check_choices(graph, holding):
        """The reference has no keys for edges, so the choices on each assignment are counted."""
        for s in sightings:
            key = identity(s.match.nodes), s.match.edge_keys
            assert (key in holding) == s.ceased
            holding ^= {key}
        choices = reference.distinct_edges(graph, document)
        true = Counter(identity(nodes) for cost, nodes, _ in choices if cost <= most + 1e-9)
        assert Counter(nodes for nodes, _ in holding) == true

    def check_news(graph, reported):
        true = expected(graph)
        new = {identity(s.match.nodes): s.match.cost for s in sightings if not s.ceased}
        ceased = {identity(s.match.nodes) for s in sightings if s.ceased}
        assert new == pytest.approx({key: true[key] for key in true.keys() - reported})
        assert ceased == (reported - true.keys() if options.ceased else set())
        assert len(sightings) == len(new) + len(ceased)
        reported ^= new.keys() | ceased

    async def watch(node):
        async for sighting in watch_matches(node, case.query, options):
            sightings.append(sighting)

    async def story(rig):
        node, reported, later = await rig.network.originator(), set(), 0
        watching = asyncio.create_task(watch(node))
        for step in range(steps):
            await asyncio.sleep(5)
            assert not watching.done(), watching.exception()
            now = replace(case, tables=[model.tables() for model in models.values()])
            graph = reference.Graph(*now.write(folder / str(step)))
            (check_choices if options.distinct == "edges" else check_news)(graph, reported)
            assert {s.outcome.status for s in sightings} <= {"proven"}
            later += len(sightings) * bool(step)
            sightings.clear()
            if step == steps - 1:
                break
            for name in rng.choices(list(models), k=rng.randint(1, 4)):
                change_at_random(rng, rig.stores[name], models[name], rows, edges, only_adds)
            for each in rig.services.values():
                each._serve_latest(None)
        watching.cancel()
        wholes = whole_searches(rig)
        result = await find_matches(node, case.query, case.options, Control())
        check_best(graph, case.document, case.options, result)
        return later, wholes

    async def main():
        with ExitStack() as stack:
            stores = {name: stack.enter_context(Store(folder / name)) for name in models}
            for name, store in stores.items():
                base = [[x for x in each if rng.random() < 0.15] for each in (rows, edges)]
                store.set_base(build(*base), "")
                models[name].parts["base"] = base
            async with Network(seed) as network:
                await network.start({name: store.shard for name, store in stores.items()})
                rig = Rig(network, stores)
                for name in stores:
                    rig.equip(name)
                return await story(rig)

    later, wholes = simulate(main())
    covers = case.query.max_missing and options.for_search().goal.distinct == "sets"
    grows = only_adds and not (
        options.ceased or any(link.absent for link in Pattern(case.query).links)
    )
    single = not (options.per and options.ceased)
    if single and (grows or not covers) and all(link.max_hops == 1 for link in case.query.links):
        assert wholes == 1
    return later, wholes


@pytest.mark.parametrize("seed", range(24))
def test_watch_and_match_equal_the_reference_through_any_history(seed, tmp_path):
    check_history(seed, tmp_path)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("flag", ["per", "distinct", "exact"])
def test_so_does_a_watch_with_the_flags_of_conditions(flag, seed, tmp_path):
    check_history(seed, tmp_path, flag=flag)


def test_a_watch_tells_parallel_edges_apart_across_a_restart(tmp_path):
    def paid(*notes):
        return Shard((build([], [{"source": "a", "target": "b", "note": x} for x in notes]),))

    def printed(noted, *flags):
        command = [*PROGRAM, "watch", "(x)-->(y)", "--max-cost", "0", "--distinct", "edges"]
        command += ["--resume", tmp_path / "seen", "--join", fleet.address, *fleet.key_flags]
        with subprocess.Popen([*command, *flags], stdout=subprocess.PIPE, text=True) as watcher:
            try:
                lines = [watcher.stdout.readline() for _ in range(2)]
                wait_until(
                    lambda: (tmp_path / "seen").read_text().count("\n") >= noted, "the notes"
                )
                return lines
            finally:
                watcher.terminate()

    # Cells this long do not travel unless they are shown.
    first, second, third = ("n" * 300 + end for end in "123")
    with Fleet(tmp_path) as fleet:
        fleet.add("bank", None, "--state", tmp_path / "s")
        fleet.wait_for({"bank": "alive"})
        add(paid(first, second), fleet.address, key=fleet.key)
        lines = printed(3, "--show", "note", "--timeout", "60")
        keys = {line.split()[-1]: line.split("#")[1][:8] for line in lines}
        assert keys.keys() == {first, second}
        add(paid(second, third), fleet.address, key=fleet.key, replace=True)
        ceased, new = map(json.loads, printed(5, "--ceased", "--json", "--timeout", "60"))
        assert (ceased["ceased"], new["ceased"]) == (True, False)
        assert ceased["edge_keys"][0].endswith(keys[first])
        assert new["edge_keys"][0][-8:] not in keys.values()


def test_a_batch_costs_the_same_however_many_old_matches_share_its_hub(run):  # noqa: F811
    async def story(rig):
        rig.network.add("p3", Shard((linking("yz"),)))
        await asyncio.sleep(20)
        await rig.give("p1", "hz")
        await rig.watch(CHAIN, new_only=True, ceased=True)
        assert await rig.printed_in(5) == []
        costs = []
        for name, old in (("a", 3), ("b", 300)):
            await rig.give("p0", *((f"{name}{n}", "h") for n in range(old)))
            assert len(await rig.printed_in(60)) == old
            rig.network.bytes.clear()
            await rig.give("p0", (name, name.upper()), (name.upper(), "h"))
            assert await rig.printed_in(0.5) == [f"{name.upper()}hz", f"{name}{name.upper()}h"]
            costs.append(sum(rig.network.bytes.values()))
        assert max(costs) < 4000
        assert whole_searches(rig) == 1

    run(story)


def test_nothing_ceases_or_rests_on_absence_while_a_peer_is_missing(run):  # noqa: F811
    async def story(rig):
        await rig.give("p2", "ab", "dx")
        batch, _ = await rig.give("p1", "ef")
        await rig.watch(f"{LINK} WHERE NOT (b)-->()", ceased=True)
        assert await rig.printed_in(5) == ["ab", "dx", "ef"]
        rig.network.crash("p2")
        await asyncio.sleep(60)
        await rig.give("p1", "cd")
        await rig.services["p1"].change(lambda: rig.stores["p1"].remove([batch.id]))
        assert await rig.printed_in(30) == []
        rig.restart("p2")
        assert await rig.printed_in(30) == ["-ef"]

    run(story)


def test_peers_hold_a_watch_only_while_it_lives_and_there_is_room(run, monkeypatch):  # noqa: F811
    async def story(rig):
        views = rig.network.peers["p1"].host.views
        await rig.watch(LINK)
        await asyncio.sleep(5)
        monkeypatch.setattr(service, "MOST_WATCHES", 1)
        await rig.watch(CHAIN)
        await asyncio.sleep(5)
        await rig.give("p1", "ab", "bc")
        assert await rig.printed_in(10) == ["ab", "abc", "bc"]
        assert len(views) == 1
        for task in rig.tasks:
            task.cancel()
        await asyncio.sleep(5)
        assert not views
        monkeypatch.setattr("p2pmatch.jobs.watch.messages.LEASE", LEASE / 60)
        monkeypatch.setattr("p2pmatch.jobs.watch.originator.LEASE", LEASE / 60)
        await rig.watch(LINK)
        await asyncio.sleep(LEASE / 40)
        assert len(views) == 1
        rig.network.cut("watcher")
        await asyncio.sleep(LEASE / 50)
        assert not views

    run(story)


def test_a_resume_file_is_for_one_watch_and_survives_a_torn_line(tmp_path):
    def opened(question=1, path=tmp_path / "seen"):
        seen = Seen(Pattern(parse_text(LINK)), "sets")
        stack.callback(seen.close)
        seen.keep_in(path, question)
        return seen

    def refused(complaint, **arguments):
        with pytest.raises(InputError, match=complaint):
            opened(**arguments)
        stack.close()

    with ExitStack() as stack:
        opened().save()
        refused("in use")
        refused("name another file", question=2)
        refused("not a file", path=tmp_path)
        with (tmp_path / "seen").open("a") as file:
            file.write('[0,["a","b"]]\n[0,["c","d"]]\n[null,["b","a"]]\n[0,["e"')
        assert [match.nodes for match in opened().other_than([])] == [{"a": "c", "b": "d"}]
        stack.close()
        with (tmp_path / "seen").open("a") as file:
            file.write("[0]\n")
        refused("line 3: damaged")


def test_a_killed_watch_goes_on_where_it_was(tmp_path):
    log, printed = save_links(tmp_path / "log.csv", "ab"), tmp_path / "printed"
    with Fleet(tmp_path) as fleet, printed.open("w") as output, ExitStack() as stack:
        fleet.add("sensor", None, "--state", tmp_path / "s", "--follow", log)
        keeper = fleet.add(
            "keeper", save_links(tmp_path / "k.csv", "bc"), "--state", tmp_path / "k"
        )
        fleet.wait_for({"sensor": "alive", "keeper": "alive"})
        command = [*PROGRAM, "watch", CHAIN, "--max-cost", "0", "--json", "--ceased"]
        command += ["--resume", tmp_path / "seen", "--join", fleet.address, *fleet.key_flags]

        def start():
            watcher = stack.enter_context(subprocess.Popen(command, stdout=output))
            stack.callback(watcher.kill)
            return watcher

        def shown(count):
            wait_until(lambda: printed.read_text().count("\n") >= count, f"{count} lines")
            lines = map(json.loads, printed.read_text().splitlines())
            return ["-" * each["ceased"] + "".join(each["nodes"].values()) for each in lines]

        watcher = start()
        assert shown(1) == ["abc"]
        save_links(log, "ab", "cd")
        assert shown(2) == ["abc", "bcd"]
        wait_until(lambda: (tmp_path / "seen").read_text().count("\n") == 3, "the note of it")
        watcher.send_signal(signal.SIGKILL)
        watcher.wait()
        add(Shard((linking("de"),)), keeper.address, key=fleet.key)
        start()
        assert shown(3)[2:] == ["cde"]
        subprocess.run(
            [*PROGRAM, "delete", "--node", "e", "--to", keeper.address, *fleet.key_flags],
            check=True,
        )
        assert shown(4)[2:] == ["cde", "-cde"]
