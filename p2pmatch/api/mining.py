"""The jobs that take no pattern: in this process or on a network, as `find_matches` is."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Any, Unpack

from p2pmatch.api.arguments import QueryLike, as_query
from p2pmatch.api.matching import Reaching, control_of, open_endpoint
from p2pmatch.api.waiting import plain
from p2pmatch.graph.readers.values import plain_value
from p2pmatch.jobs.centrality.model import CentralityOptions, CentralityResult
from p2pmatch.jobs.centrality.originator import rank_brokers
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.discover import originator as discovering
from p2pmatch.jobs.discover.algorithm.length import Measure
from p2pmatch.jobs.discover.model import Direction, DiscoveryOptions, DiscoveryResult
from p2pmatch.jobs.info.originator import Description, describe
from p2pmatch.jobs.learn import originator as learning
from p2pmatch.jobs.learn.model import LearnOptions, LearnResult
from p2pmatch.jobs.like.model import LikeOptions, LikeResult, Time
from p2pmatch.jobs.like.originator import find_like
from p2pmatch.network.endpoint import Endpoint, T


async def info_async(data: Any = None, **reaching: Unpack[Reaching]) -> Description:
    """The size, labels and attributes of `data` (anything that `Graph` takes), or of a network.

    >>> import networkx
    >>> sizes = info(networkx.karate_club_graph()).sizes
    >>> sizes.nodes, sizes.undirected_edges
    (34, 78)
    """
    return await _run(
        lambda endpoint, _, control: describe(endpoint, control), None, data, reaching
    )


async def discover_async(
    data: Any = None,
    *,
    k: int = 5,
    measure: Measure = "size",
    beam: int = 8,
    max_links: int = 20,
    max_cost: int = 0,
    rounds: int = 1,
    partitions: int = 1,
    direction: Direction = "auto",
    node_attribute: str = "label",
    edge_attribute: str = "label",
    fresh: bool = False,
    seed: int = 0,
    gather: bool = True,
    **reaching: Unpack[Reaching],
) -> DiscoveryResult:
    """The patterns of exact labels that compress the graph most, or that chance explains least.

    It is Subdue's beam search (Coble, Rathi, Cook and Holder, 2005), a heuristic with bounded work.

    >>> import networkx
    >>> rings = networkx.disjoint_union_all([networkx.cycle_graph(5)] * 30)
    >>> best = discover(rings).patterns[0]
    >>> len(best.query.links), best.instances
    (5, 30)
    """
    search = measure, beam, max_links, max_cost, rounds, partitions, direction
    given = k, *search, node_attribute, edge_attribute, fresh, seed, gather
    return await _run(discovering.discover, DiscoveryOptions(*plain_value(given)), data, reaching)


async def learn_async(
    data: Any = None,
    *,
    query: QueryLike | None = None,
    grow: bool = False,
    k: int = 10,
    min_instances: int = 5,
    max_nodes: int = 16,
    anomalies: int = 3,
    seed: int = 0,
    gather: bool = True,
    **reaching: Unpack[Reaching],
) -> LearnResult:
    """The noisy patterns that recur, each as a query for `find_matches`; or `query`, refined.

    It is EM on the matcher's beliefs (D-SPACE section 3.4), a heuristic that `seed` decides.
    """
    rough = None if query is None else as_query(query)
    given = k, rough, grow, min_instances, max_nodes, anomalies, seed, gather
    return await _run(learning.learn, LearnOptions(*plain_value(given)), data, reaching)


async def like_async(
    ids: str | Iterable[str],
    data: Any = None,
    *,
    start: Time | None = None,
    until: Time | None = None,
    where: str | None = None,
    k: int = 10,
    shortlist: int = 1000,
    time_column: str = "time",
    amount_column: str | None = None,
    gather: bool = True,
    **reaching: Unpack[Reaching],
) -> LikeResult:
    """The accounts, or groups of accounts, that behaved most like these (Graph QuBE).

    The first call on a `Graph` or a network builds each account's features, which are then kept.
    """
    given = _ids(ids), start, until, k, shortlist, time_column, amount_column, where, gather
    return await _run(find_like, LikeOptions(*plain_value(given)), data, reaching)


async def centrality_async(
    data: Any = None,
    *,
    k: int | None = 10,
    undirected: bool = False,
    starts: str | Iterable[str] | None = None,
    reverse: bool = False,
    samples: int | None = None,
    seed: int = 0,
    gather: bool = True,
    **reaching: Unpack[Reaching],
) -> CentralityResult:
    """The `k` nodes, or all if it is None, that the most shortest paths run through.

    The work is the number of sources times the edges; `samples` estimates from fewer sources.

    >>> import networkx
    >>> (node,) = centrality(networkx.karate_club_graph(), k=1, undirected=True).nodes
    >>> node.id, round(node.betweenness, 2)
    ('0', 231.07)
    """
    given = k, undirected, None if starts is None else _ids(starts), reverse, samples, seed, gather
    return await _run(rank_brokers, CentralityOptions(*plain_value(given)), data, reaching)


info = plain(info_async)
discover = plain(discover_async)
learn = plain(learn_async)
like = plain(like_async)
centrality = plain(centrality_async)


def _ids(ids: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(ids) if isinstance(ids, Iterable) and not isinstance(ids, str) else (ids,)


async def _run(
    job: Callable[[Endpoint, Any, Control], Awaitable[T]],
    options: object,
    data: Any,
    reaching: Reaching,
) -> T:
    for name in reaching.keys() - Reaching.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    reaching = plain_value(reaching)
    control = control_of(reaching)
    async with await open_endpoint(data, reaching) as endpoint:
        return await job(endpoint, options, control)
