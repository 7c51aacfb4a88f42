"""Everything that a peer answers, whether it runs on a device, in the simulator or alone."""

from collections.abc import Callable
from functools import partial

from p2pmatch.debug.service import serve_debugging
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.borders.upkeep import keep_borders
from p2pmatch.jobs.core.host import JobHost
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.match.delegation import DelegationService
from p2pmatch.jobs.match.find import originate
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.node import PeerNode

WORKERS = {
    "match": "p2pmatch.jobs.match.worker:MatchWorker",
    "divided-match": "p2pmatch.jobs.match.methods.dividing:DividedWorker",
    "unproven-match": "p2pmatch.jobs.match.methods.runner:PropagationWorker",
    "borders": "p2pmatch.jobs.borders.worker:BorderWorker",
    "why-not": "p2pmatch.debug.why_not_job:WhyNotWorker",
    "learn": "p2pmatch.jobs.learn.worker:LearnWorker",
    "discover": "p2pmatch.jobs.discover.worker:DiscoverWorker",
    "centrality": "p2pmatch.jobs.centrality.worker:CentralityWorker",
    "fragment": "p2pmatch.jobs.pattern.worker:PatternWorker",
    "info": "p2pmatch.jobs.info.worker:InfoWorker",
    "like": "p2pmatch.jobs.like.worker:LikeWorker",
    "roles": "p2pmatch.jobs.like.worker:RolesWorker",
}


def start_host(
    endpoint: Endpoint, shard: Callable[[], Shard], limits: JobLimits | None = None
) -> JobHost:
    host = JobHost(endpoint, shard, WORKERS, limits or JobLimits())
    serve_debugging(host)
    if isinstance(endpoint, PeerNode):
        from p2pmatch.jobs.watch.service import WatchService  # A search of files does without.

        endpoint.tasks.start(keep_borders(host, endpoint.log))
        host.on_close.append(DelegationService(endpoint, partial(originate, endpoint)).close)
        host.on_close.append(WatchService(host).close)
    return host
