"""`p2pmatch demo`."""

import json
import os
import signal
import subprocess

from p2pmatch.graph.intrusion import INTRUSION, SITES
from tests.device.running import peers_under, running
from tests.fleet import wait_until


def demo(folder, *flags):
    environment = os.environ | {"TMPDIR": str(folder)}
    return running("demo", *flags, env=environment, cwd=folder, stderr=subprocess.PIPE)


def assert_clean(folder):
    assert not peers_under(folder)
    assert not list(folder.iterdir())


def test_it_finds_an_intrusion_that_no_site_sees_alone(tmp_path):
    with demo(tmp_path, "--json") as process:
        told = json.load(process.stdout)
        assert process.wait() == 0
    best = told["matches"][0]
    assert (told["status"], best["nodes"]) == ("proven", INTRUSION)
    assert [link["edges"][0]["peers"] for link in best["links"]] == [[site] for site in SITES]
    for match in told["matches"]:
        hours = [int(link["edges"][0]["attributes"]["hour"]) for link in match["links"]]
        assert hours == sorted(set(hours))
    assert min(site["best_cost_alone"] for site in told["sites"]) > best["cost"] + 1
    assert 0 < told["stats"]["bytes"] < sum(site["gzipped_bytes"] for site in told["sites"]) / 4
    assert all(0 < site["shared_nodes"] < site["nodes"] / 4 for site in told["sites"])
    assert all(site["share_of_work"] > 0 for site in told["sites"])
    assert_clean(tmp_path)


def test_it_fits_100_columns(tmp_path):
    with demo(tmp_path) as process:
        text, errors = process.communicate()
    assert ("Proven: 3 matches" in text, errors) == (True, "")
    assert max(map(len, text.splitlines())) <= 100


def test_ctrl_c_leaves_nothing_behind(tmp_path):
    with demo(tmp_path) as process:
        wait_until(lambda: peers_under(tmp_path), "the first peer")
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate()
    assert (process.returncode, errors.startswith("Interrupted")) == (130, True)
    assert_clean(tmp_path)
