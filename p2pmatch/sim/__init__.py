"""A seeded network in virtual time, on which the protocol runs as it does on sockets."""

from p2pmatch.sim.links import PROFILES, Conditions
from p2pmatch.sim.loop import simulate
from p2pmatch.sim.network import ORIGINATOR, Network, run_on

__all__ = ["ORIGINATOR", "PROFILES", "Conditions", "Network", "run_on", "simulate"]
