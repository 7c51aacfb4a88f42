"""Exact counts in one process, beside libraries that do only that. Every count is checked."""

import gzip
import json
import multiprocessing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import grandiso
import igraph
import networkx as nx
import pyoxigraph
import rustworkx

from p2pmatch.graph.readers import ReadOptions, read_graph
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.document import parse_query
from p2pmatch.query.model import Equals, Query
from p2pmatch.query.text import parse_text
from tests.match import lubm as lubm_queries
from tools.bench.public import PUBLIC_DATA
from tools.bench.workload import match_here, print_markdown, search_here, timed

_COUNT = MatchOptions(count=True, distinct="mappings")
_RIVALS_SECONDS = 60
_ONTOLOGY = "http://swat.cse.lehigh.edu/onto/univ-bench.owl#"
Counter = Callable[[nx.Graph], int]


def _igraph(data: nx.Graph) -> Counter:
    def convert(graph: nx.Graph) -> tuple[igraph.Graph, list[int]]:
        converted = igraph.Graph.from_networkx(graph)
        return converted, [int(label[1:]) for label in converted.vs["label"]]

    host, colours = convert(data)

    def count(pattern: nx.Graph) -> int:
        small, wanted = convert(pattern)
        return host.count_subisomorphisms_vf2(small, color1=colours, color2=wanted)

    return count


def _rustworkx(data: nx.Graph) -> Counter:
    def convert(graph: nx.Graph) -> rustworkx.PyGraph:
        return rustworkx.networkx_converter(graph, keep_attributes=True)

    host, flags = convert(data), {"subgraph": True, "induced": False, "id_order": False}
    return lambda pattern: sum(
        1 for _ in rustworkx.vf2_mapping(host, convert(pattern), _same_label, **flags)
    )


def _networkx(data: nx.Graph) -> Counter:
    matcher = nx.isomorphism.GraphMatcher
    return lambda pattern: sum(
        1 for _ in matcher(data, pattern, _same_label).subgraph_monomorphisms_iter()
    )


def _grandiso(data: nx.Graph) -> Counter:
    return lambda pattern: grandiso.find_motifs(pattern, data, count_only=True)


def _same_label(one: dict[str, Any], other: dict[str, Any]) -> bool:
    return one["label"] == other["label"]


def _as_networkx(document: dict[str, Any]) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from((n, {"label": t["label"]["equals"]}) for n, t in document["nodes"].items())
    graph.add_edges_from((link["source"], link["target"]) for link in document["links"])
    return graph


def _rival(prepare: Callable[[nx.Graph], Counter], data: nx.Graph, cases: list[Any]) -> str:
    """In a process of its own, which is ended if it takes too long."""
    context = multiprocessing.get_context("fork")
    done, seconds = context.Value("i", 0), context.Value("d", 0)

    def count_all() -> None:
        count = prepare(data)
        for case in cases:
            took, found = timed(lambda case=case: count(_as_networkx(case["query"])))
            assert found == case["expected_mappings"]
            done.value, seconds.value = done.value + 1, seconds.value + took

    process = context.Process(target=count_all)
    process.start()
    process.join(_RIVALS_SECONDS)
    process.kill()
    if done.value == len(cases):
        return f"{seconds.value:.1f} s"
    return f"{done.value} of them in {_RIVALS_SECONDS} s"


def hprd(work: Path, seeds: list[int]) -> None:
    folder = PUBLIC_DATA / "hprd"
    cases = list(map(json.loads, (folder / "queries.jsonl").read_text().splitlines()))
    graph = read_graph([folder], ReadOptions(undirected=True))
    queries = [parse_query(case["query"]) for case in cases]
    seconds, results = timed(lambda: match_here(graph, queries, _COUNT))
    assert [result.count for result in results] == [case["expected_mappings"] for case in cases]
    segment, data = graph.merged, nx.Graph()
    data.add_nodes_from((int(node), segment.row(n)) for n, node in enumerate(segment.row_node))
    data.add_edges_from(zip(segment.source.tolist(), segment.target.tolist(), strict=True))
    rivals = {
        "igraph VF2": _igraph,
        "rustworkx": _rustworkx,
        "networkx": _networkx,
        "grandiso": _grandiso,
    }
    times = [f"{seconds:.1f} s", *(_rival(prepare, data, cases) for prepare in rivals.values())]
    print_markdown("The 100 HPRD counts", ["p2pmatch", *rivals], [times])


def _sparql(query: Query) -> str:
    def options(terms: Any, name: str) -> list[Any]:
        tests = (term.test for term in terms if term.name == name)
        return [option for test in tests if isinstance(test, Equals) for option in test.options]

    names = [
        next((f"<{iri}>" for iri in options(node.terms, "id")), f"?n{number}")
        for number, node in enumerate(query.nodes)
    ]
    lines = [
        f"{names[link.source]} ub:{options(link.terms, 'label')[0]} {names[link.target]} ."
        for link in query.links
    ]
    for name, node in zip(names, query.nodes, strict=True):
        if kinds := options(node.terms, "label"):
            lines.append(" UNION ".join(f"{{ {name} a ub:{kind} }}" for kind in kinds))
    return f"PREFIX ub: <{_ONTOLOGY}> SELECT (COUNT(*) AS ?n) WHERE {{ {' '.join(lines)} }}"


def lubm(work: Path, seeds: list[int]) -> None:
    triples = PUBLIC_DATA / "lubm1" / "lubm1.nt.gz"
    graph, store = read_graph([triples]), pyoxigraph.Store()
    store.load(gzip.decompress(triples.read_bytes()), pyoxigraph.RdfFormat.N_TRIPLES)

    def times() -> Iterator[tuple[float, float]]:
        for expected, text in lubm_queries.QUERIES.values():
            query = parse_text(text)
            ours, result = search_here(graph, query, _COUNT, 5)
            theirs, [row] = timed(lambda sparql=_sparql(query): list(store.query(sparql)), 5)  # noqa: B008
            assert result.count == int(row["n"].value) == expected
            yield ours, theirs

    rows = (
        [name, *(f"{1000 * each:.1f}" for each in (*seconds, sum(seconds)))]
        for name, seconds in zip(
            ("p2pmatch", "pyoxigraph"), zip(*times(), strict=True), strict=True
        )
    )
    headers = ["", *(f"Q{number}" for number in lubm_queries.QUERIES), "Total"]
    print_markdown("LUBM counts, in milliseconds", headers, rows)
