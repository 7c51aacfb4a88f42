"""A pattern as the page draws it: its words, and a place for each node."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import pdist, squareform

from p2pmatch.arrays import Floats
from p2pmatch.query.clauses import conditions_to_text
from p2pmatch.query.document import query_to_json
from p2pmatch.query.expressions import Condition
from p2pmatch.query.model import Equals, Link, Query, Term
from p2pmatch.query.writing import forbidden_to_text, query_to_text, term_to_text

_STEPS = 200
_CROWDED, _MOST_LAYERED = 0.4, 16


def draw(query: Query) -> dict[str, Any]:
    pairs = frozenset((link.source, link.target) for link in query.links if not link.absent)
    places = place_nodes(len(query.nodes), pairs).round(3).tolist()
    nodes = [
        {"name": node.name, "x": x, "y": y, **_words(node.terms)}
        for node, (x, y) in zip(query.nodes, places, strict=True)
    ]
    return {
        "text": query_to_text(query),
        "document": query_to_json(query),
        "nodes": nodes,
        "links": list(map(_link, query.links)),
        "conditions": [_condition(each, query) for each in query.conditions],
        "forbidden": [
            forbidden_to_text(node.name, edge) for node in query.nodes for edge in node.forbidden
        ],
    }


def _condition(condition: Condition, query: Query) -> dict[str, Any]:
    """With the positions of what it reads, so that the editor can remove it along with them."""
    read = {
        f"{part}s": sorted({v.position for v in condition.variables if v.part == part})
        for part in ("node", "link")
    }
    return {"text": conditions_to_text((condition,), query), "soft": condition.is_soft, **read}


def _link(link: Link) -> dict[str, Any]:
    words = _words(link.terms)
    hops = f"≤{link.max_hops} hops" if link.max_hops > 1 else ""
    name = link.name and link.name + ":" * bool(words["caption"])
    caption = " ".join(filter(None, ["not" * link.absent, name, words["caption"], hops]))
    return {**vars(link), **words, "caption": caption}


def _words(terms: tuple[Term, ...]) -> dict[str, Any]:
    """The caption is the label, or else the first term."""
    texts = list(map(term_to_text, terms))
    labels = (
        "|".join(map(str, term.test.options))
        for term in terms
        if term.name == "label" and isinstance(term.test, Equals)
    )
    return {"terms": texts, "caption": next(labels, texts[0] if texts else "")}


@lru_cache(maxsize=256)
def place_nodes(count: int, pairs: frozenset[tuple[int, int]]) -> Floats:
    """Places whose distances are near the hops between them, by stress majorisation (SMACOF).

    The graph must be connected. Its longest side lies level, with the first node on the left.
    """
    linked = np.zeros((count, count))
    for pair in pairs:
        linked[pair] = 1
    hops = shortest_path(linked, directed=False, unweighted=True)
    # Nodes with the same neighbours would start at one place, and never part.
    nudges = np.random.default_rng(0).normal(0, 0.02, (count, 2))
    places = _relax(_classical_scaling(hops) + nudges, hops)
    if pdist(places).min(initial=1) < _CROWDED and count <= _MOST_LAYERED:
        return _layers(hops[0])
    level: Floats = places @ np.linalg.eigh(places.T @ places)[1][:, ::-1]
    return level * np.where(level[0] > 0, -1, 1)


def _relax(places: Floats, hops: Floats) -> Floats:
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    solve = np.linalg.pinv(_laplacian(weights), hermitian=True)
    for _ in range(_STEPS):
        apart = np.maximum(squareform(pdist(places)), 1e-9)
        places = solve @ _laplacian(weights * hops / apart) @ places
    return places


def _layers(depths: Floats) -> Floats:
    """Columns by depth. It suits a fan out and in again, whose two ends stress pulls together."""
    heights = np.zeros(len(depths))
    for depth in np.unique(depths):
        size = np.count_nonzero(depths == depth)
        heights[depths == depth] = np.arange(size) - (size - 1) / 2
    # Bowing a column keeps a link within it from running over the nodes between its ends.
    return np.column_stack([depths - 0.02 * heights**2, heights])


def _laplacian(weights: Floats) -> Floats:
    matrix: Floats = np.diag(weights.sum(axis=1)) - weights
    return matrix


def _classical_scaling(hops: Floats) -> Floats:
    centring = np.eye(len(hops)) - 1 / len(hops)
    sizes, axes = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    places: Floats = axes[:, -2:] * np.sqrt(np.abs(sizes[-2:]))
    return places
