"""Ranked, provably best pattern matching on a graph that is spread over peers.

The names in `__all__` are the public interface; the subpackages are internal. Each is imported on
first use, so that a peer loads only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p2pmatch.api.arguments import Graph
    from p2pmatch.api.live import (
        add,
        add_async,
        batches,
        batches_async,
        delete,
        delete_async,
        watch,
        watch_async,
    )
    from p2pmatch.api.matching import find_matches, find_matches_async, stream_matches
    from p2pmatch.api.mining import (
        centrality,
        centrality_async,
        discover,
        discover_async,
        info,
        info_async,
        learn,
        learn_async,
        like,
        like_async,
    )
    from p2pmatch.api.peer import Peer
    from p2pmatch.errors import InputError, NetworkError, P2PMatchError
    from p2pmatch.graph.readers import ReadOptions
    from p2pmatch.jobs.centrality.model import CentralityResult
    from p2pmatch.jobs.discover.model import DiscoveryResult
    from p2pmatch.jobs.info.originator import Description
    from p2pmatch.jobs.learn.model import LearnResult
    from p2pmatch.jobs.like.model import LikeResult
    from p2pmatch.jobs.match.algorithm.results import Match
    from p2pmatch.jobs.match.model import MatchResult
    from p2pmatch.scenario.report import ScenarioReport
    from p2pmatch.scenario.script import Scenario

__all__ = [
    "CentralityResult",
    "Description",
    "DiscoveryResult",
    "Graph",
    "InputError",
    "LearnResult",
    "LikeResult",
    "Match",
    "MatchResult",
    "NetworkError",
    "P2PMatchError",
    "Peer",
    "ReadOptions",
    "Scenario",
    "ScenarioReport",
    "add",
    "add_async",
    "batches",
    "batches_async",
    "centrality",
    "centrality_async",
    "delete",
    "delete_async",
    "discover",
    "discover_async",
    "find_matches",
    "find_matches_async",
    "info",
    "info_async",
    "learn",
    "learn_async",
    "like",
    "like_async",
    "stream_matches",
    "watch",
    "watch_async",
]

_API = ("api.arguments", "api.matching", "api.peer", "api.live")
_LATER = ("jobs.match.algorithm.results", "api.mining", "scenario.report", "scenario.script")
_HOMES = ("errors", *_API, *_LATER)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if found := getattr(import_module(f"p2pmatch.{home}"), name, None):
            return found
    raise AttributeError(f"module 'p2pmatch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
