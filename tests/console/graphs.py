"""Small graphs for the console to show."""

import csv

MARKUP = "<img src=x onerror=alert(1)>"


def write_graph(folder, nodes, edges):
    """Rows are dicts."""
    folder.mkdir()
    for name, rows in (("nodes.csv", nodes), ("edges.csv", edges)):
        with (folder / name).open("w", newline="") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(rows)
    return folder


def relay(number):
    """The ids of a payer, a middleman and a payee."""
    return [f"{MARKUP}{role}{number}" for role in "abc"]


def write_relays(folder, numbers):
    """Chains of three accounts in which every id, label and value is markup.

    The payer of relay n is 30 + n years old, so `age: ~30 +- 100` costs n / 100 there.
    """
    nodes, edges = [], []
    for number in numbers:
        ids = relay(number)
        nodes += [
            {"id": node, "label": f"{MARKUP}{role}", "age": 30 + number, "note": MARKUP}
            for node, role in zip(ids, ("payer", "middle", "payee"), strict=True)
        ]
        edges += [
            {"source": ids[hop], "target": ids[hop + 1], "label": MARKUP}
            | {"time": 10 * number + 3 * hop, "amount": 100 + number - hop}
            for hop in range(2)
        ]
    return write_graph(folder, nodes, edges)


RELAY = f'(a:`{MARKUP}payer`! {{age: ~30 +- 100}})-[:`{MARKUP}`]->(b {{note: "{MARKUP}"}})-->(c)'
