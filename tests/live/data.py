"""Small batches whose content is known, and what a store makes of them."""

from pathlib import Path

from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Store
from tests.graph.content import edges, rows
from tests.match.cases import build

LINK = "(a)-[:link]->(b)"


def numbered(number, size=2):
    """A batch of `size` edges from `n<number>`, and a row for that node."""
    links = [{"source": f"n{number}", "target": f"t{i}", "label": "link"} for i in range(size)]
    return build([{"id": f"n{number}", "label": "Zoë", "x": str(number)}], links)


def linking(*pairs):
    """Each pair is two letters."""
    return build([], [{"source": a, "target": b, "label": "link"} for a, b in pairs])


def content(shard):
    return rows(shard), edges(shard)


def content_of(*segments):
    """The union, worked out without merging."""
    parts = [content(Shard((segment,))) for segment in segments]
    return tuple(
        sorted({repr(item): item for part in parts for item in part[table]}.values(), key=repr)
        for table in (0, 1)
    )


def settle(store):
    while store.merge():
        pass


def fill(folder, count):
    """A store with `numbered(-1)` for its base and batches from 0, merged as far as they go."""
    with Store(folder) as store:
        store.set_base(numbered(-1), "stamp")
        for number in range(count):
            store.add(numbered(number), f"batch {number}", 1000.0 + number)
        settle(store)
        store.remember({"memo": [1, "two"]})
        return content(store.shard)


def save_links(path, *pairs):
    lines = ["source,target,label", *(f"{a},{b},link" for a, b in pairs)]
    Path(path).write_text("\n".join([*lines, ""]))
    return path
