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


class Model:
    """What a store should hold, as plain lists: the rules of docs/live-data.md, slowly."""

    def __init__(self):
        self.parts = {}
        """Rows and edges, by batch id."""

    def tables(self):
        return [[item for part in self.parts.values() for item in part[n]] for n in (0, 1)]

    def content(self):
        return content_of(build(*self.tables()))

    def erase(self, rows, edges, *, deleting):
        ids = {row["id"] for row in rows}

        def goes(edge):
            ends = edge["source"], edge["target"]
            labels = [e.get("label", "") for e in edges if (e["source"], e["target"]) == ends]
            anyway = deleting and ("" in labels or not ids.isdisjoint(ends))
            return anyway or edge.get("label", "").lower() in map(str.lower, labels)

        self.parts = {
            name: ([r for r in part[0] if r["id"] not in ids], [e for e in part[1] if not goes(e)])
            for name, part in self.parts.items()
        }


def random_tables(rng, most):
    def node():
        return rng.choice("abcdefgh")

    def cells(**choices):
        return {name: cell for name, cells in choices.items() if (cell := rng.choice(cells))}

    rows = [
        {"id": node(), **cells(label=["A", "B", ""], x=["1", "2", "3", ""])}
        for _ in range(rng.randrange(most))
    ]
    edges = [
        {"source": node(), "target": node(), **cells(label=["p", "P", "q", ""], w=["1", "2", ""])}
        for _ in range(rng.randrange(not rows, most + 2))
    ]
    return rows, edges


def random_change(rng, store, model):
    """Does one thing to both, and returns its name."""
    kinds = ["add", "append", "replace", "delete", "remove"]
    kind = rng.choices(kinds, [5, 2, 3, 2, 1])[0] if store.base_stamp else "base"
    tables = random_tables(rng, {"base": 9, "delete": 2}.get(kind, 3))
    segment = build(*tables)
    if kind == "base":
        store.set_base(segment, "stamp")
        model.parts["base"] = tables
    elif kind == "append":
        store.append(segment, "log", 0, {}, span=1, most=8)
        model.parts[object()] = tables
    elif kind == "delete":
        store.delete(segment)
        model.erase(*tables, deleting=True)
    elif kind == "remove":
        for batch in [batch for batch in store.batches if batch.name != "log"][-2:-1]:
            store.remove([batch.id])
            del model.parts[batch.id]
    else:
        batch, _ = store.add(segment, "", 0, replacing=kind == "replace")
        if kind == "replace":
            model.erase(*tables, deleting=False)
        model.parts[batch.id] = tables
    return kind
