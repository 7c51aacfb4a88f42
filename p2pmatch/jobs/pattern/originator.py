"""The originator's half of `pattern`."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.errors import InputError, NetworkError
from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.core.job import Control, Job, Outcome
from p2pmatch.jobs.core.originator import Originator
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.pattern.algorithm.neighbours import lowest, rank
from p2pmatch.jobs.pattern.messages import EXCERPT, IDS, NEIGHBOURS, PATTERN
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query import limits
from p2pmatch.query.checks import as_count, as_list, as_text, show, suggest
from p2pmatch.query.document import DisconnectedError
from p2pmatch.query.excerpt import Excerpt, excerpts_to_query
from p2pmatch.query.model import Query

DEFAULT_NODES = 12


async def cut_fragment(
    endpoint: Endpoint,
    ids: Sequence[str],
    hops: int = 1,
    *,
    max_nodes: int = DEFAULT_NODES,
    attributes: Collection[str] | None = ("label",),
    control: Control | None = None,
    on_warning: Callable[[str], None] = lambda _: None,
    on_outcome: Callable[[Outcome], None] = lambda _: None,
) -> Query:
    """The pattern of the nodes within `hops` of `ids`, either way, and of all edges among them.

    At most `max_nodes` are kept, nearest first. `attributes` become terms; None means all.
    `on_outcome` learns who answered: the fragment lacks what missing peers hold.
    """
    seeds = _names(list(dict.fromkeys(ids)), "ids", limits.MAX_NODES)
    if not seeds:
        raise InputError("give at least one id to cut a pattern around")
    hops = as_count(hops, ("hops",), 0, limits.MAX_HOPS)
    max_nodes = as_count(max_nodes, ("max-nodes",), len(seeds), limits.MAX_NODES)
    wanted = None
    if attributes is not None:
        wanted = _names(sorted(map(attribute_name, attributes)), "attributes", limits.MAX_TERMS)
    job = Job(endpoint, PATTERN, wanted, control or Control())
    cut = PatternOriginator(job, seeds, hops, max_nodes)
    excerpts = await cut.run()
    on_outcome(job.outcome("complete"))
    if cut.trimmed:
        on_warning(f"the neighbourhood is larger; kept {max_nodes} nodes (see --max-nodes)")
    known = {"label", *(name for names in job.openings for name in names)}
    for name in sorted(set(wanted or ()) - known):
        advice = "ids name the nodes" if name == "id" else suggest(name, sorted(known))
        on_warning(f"the data has no attribute {show(name)}; {advice}")
    try:
        return excerpts_to_query(cut.ids, excerpts)
    except InputError as error:
        apart = isinstance(error, DisconnectedError)
        advice = "raise --hops or --max-nodes" if apart else "choose fewer nodes or attributes"
        raise InputError(f"the fragment makes no pattern: {error}; {advice}") from None


def _names(values: list[str], what: str, most: int) -> list[str]:
    return [as_text(v, (what,), limits.MAX_NAME) for v in as_list(values, (what,), most, what)]


class PatternOriginator(Originator[list[str], list[Excerpt]]):
    """Every choice depends on the graph alone, never on how it is split."""

    def __init__(self, job: Job[list[str]], seeds: list[str], hops: int, max_nodes: int) -> None:
        super().__init__(job)
        self._seeds, self._hops, self._max_nodes = seeds, hops, max_nodes
        self.ids: list[str] = []
        self.trimmed = False
        self._excerpts: list[Excerpt] | None = None

    async def attempt(self) -> None:
        taken = keys_of(self._seeds)
        neighbours = await self._neighbours(taken)
        for seed, found in zip(self._seeds, neighbours, strict=True):
            if found is None:
                raise self._unknown(seed)
        self.trimmed = False
        for hop in range(1, self._hops + 1):
            ranked = rank([found for found in neighbours if found is not None], taken)
            frontier = ranked[: self._max_nodes - len(taken)]
            taken = np.concatenate([taken, frontier])
            self.trimmed = len(frontier) < len(ranked)
            if self.trimmed or hop == self._hops or not len(frontier):
                break
            neighbours = await self._neighbours(frontier)
        named = await self.job.ask_all(IDS, pack_array(taken, np.uint64))
        self.ids = self._seeds + sorted({name for ids in named for name in ids} - {*self._seeds})
        replies = await self.job.ask_all(EXCERPT, self.ids)
        self._excerpts = [excerpt for reply in replies for excerpt in reply]

    def result(self) -> list[Excerpt]:
        if self._excerpts is None:
            cause = "it was stopped first" if self.job.stopped else "no peer answered"
            raise NetworkError(f"the pattern could not be cut: {cause}")
        return self._excerpts

    async def _neighbours(self, keys: Keys) -> list[Keys | None]:
        replies = zip(*await self.job.ask_all(NEIGHBOURS, pack_array(keys, np.uint64)), strict=True)
        held = ([unpack_array(p, np.uint64) for p in parts if p is not None] for parts in replies)
        return [lowest(parts) if parts else None for parts in held]

    def _unknown(self, seed: str) -> Exception:
        if missing := self.job.outcome("complete").peers.missing:
            silent = ", ".join(missing)
            return NetworkError(f"no peer that answered has the id {show(seed)}; missing: {silent}")
        return InputError(f"no node has the id {show(seed)}; ids are compared exactly")
