"""Restarts every peer in turn, each during a query. Run it as `python rolling_restart.py`."""

import sys

from p2pmatch.scenario.script import Scenario

peers = ["north", "south", "east"]
scenario = Scenario("rolling restart", fleet={"peers": peers}, links={"latency": "50ms"})
for peer in peers:
    scenario.add_query(name=f"without {peer}", expect={"status": "proven", "recall": "100%"})
    scenario.add_event(during=f"without {peer}", crash=peer, duration="2s")

report = scenario.run()
for query in report.queries:
    print(f"{query.name}: {query.status} in {query.seconds} s")
sys.exit(0 if report.passed else 1)
