import json

from tests.discover.graphs import KITE, copies, in_noise, scattered
from tests.fleet import Fleet, run_cli

DATA = in_noise(copies(KITE, 12), seed=1)


def test_patterns_are_shown_and_saved_as_queries_that_match_accepts(tmp_path):
    data, saved = DATA.write(tmp_path / "data"), tmp_path / "saved"
    done = run_cli("discover", "--data", data, "-k", 2, "--save", saved)
    assert done.returncode == 0, done.stderr
    assert "-[:t]->" in done.stdout
    assert sorted(file.name for file in saved.iterdir()) == ["pattern-1.json", "pattern-2.json"]
    flags = "--distinct", "disjoint", "--max-cost", 0, "--count", "--json"
    counted = run_cli("match", saved / "pattern-1.json", "--data", data, *flags)
    assert json.loads(counted.stdout)["count"] == 12


def test_flags_that_contradict_each_other_are_refused(tmp_path):
    done = run_cli("discover", "--data", tmp_path, "--directed", "--undirected")
    assert done.returncode == 2
    assert "not both" in done.stderr


def test_real_peers_mine_only_what_was_added_even_after_a_restart(tmp_path):
    first, second = scattered(DATA, 2, seed=1)
    with Fleet(tmp_path) as fleet:
        keeper = fleet.add("p0", first.write(tmp_path / "a"), "--state", tmp_path / "state")
        fleet.start({"p1": second.write(tmp_path / "b")}).wait_for({"p0": "alive"})
        result = fleet.json("discover", "--no-gather")
        assert (result["status"], result["peers"]["answered"]) == ("complete", ["p0", "p1"])
        assert result["patterns"][0]["instances"] == 12

        batch = copies(KITE, 5, "new").write(tmp_path / "batch")
        assert run_cli("add", batch, "--to", keeper.address, *fleet.key_flags).returncode == 0
        keeper.stop()
        keeper.launch()
        fleet.wait_for({"p0": "alive", "p1": "alive"})
        result = fleet.json("discover", "--no-gather")
        assert result["patterns"][0]["instances"] == 17
        assert result["pieces"] == {"total": 3, "mined": 1}
