"""A seeded network in virtual time, on which the protocol runs as it does on sockets.

The `loop` jumps to its next timer instead of waiting. `links` decides when each frame arrives, if
at all, and `network` starts, freezes and crashes real nodes on top. One seed gives one run.
"""

from p2pmatch.sim.links import PROFILES, Conditions
from p2pmatch.sim.loop import simulate
from p2pmatch.sim.network import ORIGINATOR, Network, run_on

__all__ = ["ORIGINATOR", "PROFILES", "Conditions", "Network", "run_on", "simulate"]
