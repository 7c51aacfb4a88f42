"""The last net: what a graph looks like when its files were read as something else.

A shard's edges may end on other peers, and a table of nodes may come alone, so neither is a sign
by itself. Only the first sign is told, since one misreading tends to leave several.
"""

import re
from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from p2pmatch.arrays import Bools, Ints
from p2pmatch.graph.readers.intake import Load
from p2pmatch.graph.readers.keys import bare
from p2pmatch.graph.readers.report import quote
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.strings import Strings, keys_of
from p2pmatch.wording import counted

_SAMPLE = 1000
_MOST_COLUMNS = 30
_ROUNDED = re.compile(r"-?(?:\d(?:[.,]\d+)?[eE]\+(?:1[1-9]|[23]\d)|\d{16}\.0)")
_END_WORDS = (
    "source|src|from|sender|payer|caller|origin|orig|parent|start|subject|follower|head|node1|id1",
    "target|dst|dest|to|receiver|recipient|payee|callee|child|end|object|followee|tail|node2|id2",
)
_STARTS, _STOPS = (
    re.compile(rf"(?:name)?(?:{words})(?:ination)?(?:id|ip|node|name|account|addr|address)?")
    for words in _END_WORDS
)
_NAME_THE_ENDS = "if it holds edges, name their ends with --source-column and --target-column"


def are_end_names(source: str, target: str) -> bool:
    """Whether two words are what people call the ends of an edge."""
    source, target = bare(source.lower()), bare(target.lower())
    return bool(_STARTS.fullmatch(source) and _STOPS.fullmatch(target))


def checked_shard(load: Load) -> Shard:
    """The graph that was loaded, with a warning if it shows a sign of a misreading."""
    load.check_options_were_used()
    segment = load.builder.build()
    if sign := next(_signs(segment, load), None):
        load.report.on_warning(sign)
    if merged := load.builder.repeats:
        name, count = next(iter(merged)), merged.total()
        others = f" and {counted(len(merged) - 1, 'other file')}" if len(merged) > 1 else ""
        load.report.on_warning(
            f"{name}{others}: merged {counted(count, 'identical edge')} into earlier ones; "
            "to count each, pass --keep-repeats"
        )
    return Shard((segment,))


def _signs(segment: Segment, load: Load) -> Iterator[str]:
    if not segment.edge_count:
        yield from load.if_no_edges
    for ids, sign in load.if_present.items():
        if _is_present(segment, ids):
            yield sign
    has_row = np.diff(segment.row_starts) > 0
    found = [_rounded_ids(segment.ids)]
    if segment.edge_count:
        found += [_twins(segment, has_row), _missed_table(segment, has_row, load)]
    elif load.may_be_edges:
        found.append(_edges_as_nodes(segment))
    yield from (f"{load.report.name}: {sign}" for sign in found if sign)


def _is_present(segment: Segment, ids: tuple[str, ...]) -> bool:
    """Whether there is such a node, or such an edge."""
    first, *rest = segment.find(keys_of(ids)).tolist()
    if first < 0 or not rest:
        return bool(first >= 0)
    return rest[0] in segment.target[segment.out_starts[first] : segment.out_starts[first + 1]]


def _some(positions: Ints) -> Ints:
    return positions[:: len(positions) // _SAMPLE + 1]


def _from_end(ids: Strings, back: int) -> Ints:
    return ids.utf8.take(ids.offsets[1:] - back, mode="clip")


def _rounded_ids(ids: Strings) -> str | None:
    long_float = (_from_end(ids, 2) == ord(".")) & (np.diff(ids.offsets) > 17)
    suspects = ids.take(_some(np.flatnonzero((_from_end(ids, 3) == ord("+")) | long_float)))
    for text in filter(_ROUNDED.fullmatch, suspects):
        return (
            f"the id {quote(text)} is a floating-point number that has lost digits; "
            "keep long ids as text or whole numbers"
        )
    return None


def _twins(segment: Segment, has_row: Bools) -> str | None:
    """Two ids that differ only in the spaces around them, or as `2` and `2.0` do."""
    ids = segment.ids
    first, last = ids.utf8[ids.offsets[:-1]], _from_end(ids, 1)
    odd = (first <= ord(" ")) | (last <= ord(" ")) | (first == 0xC2) | (last == 0xA0)
    odd |= (last == ord("0")) & (_from_end(ids, 2) == ord("."))
    nodes = _some(np.flatnonzero(odd))
    plain = [re.sub(r"^(-?\d+)\.0$", r"\1", text.strip()) for text in ids.take(nodes)]
    twins = segment.find(keys_of(plain))
    for at in np.flatnonzero((twins >= 0) & (twins != nodes) & ~(has_row[nodes] & has_row[twins])):
        text = ids[nodes[at]]
        fix = "remove the spaces" if text != text.strip() else "write whole numbers without .0"
        return (
            f"{quote(text)} and {quote(plain[at])} are two nodes, as ids are compared exactly; "
            f"if they are one, {fix}"
        )
    return None


def _missed_table(segment: Segment, has_row: Bools, load: Load) -> str | None:
    if has_row.all() or not has_row.any() or load.is_split:
        return None
    met = np.count_nonzero(has_row[segment.source] | has_row[segment.target])
    linked = (np.diff(segment.out_starts) > 0) | (np.diff(segment.in_starts) > 0)
    if 2 * met >= segment.edge_count or 2 * (linked & has_row).sum() >= has_row.sum():
        return None
    ends = segment.ids.take(_some(np.flatnonzero(~has_row)))
    missed = (
        f"{segment.edge_count - met:,} of {counted(segment.edge_count, 'edge')} have neither end "
        f"among the nodes that are described; {quote(ends[0])} is one such end"
    )
    for name, column in segment.node_columns.items():
        if _mostly_among(ends, column.values.tolist(), str):
            return f"{missed}. The ends match the attribute {quote(name)}; pass --id-column" + (
                f" {quote(name.removeprefix('original_'))}"
            )
    described = segment.ids.take(np.flatnonzero(has_row))
    if _mostly_among(ends, described, lambda text: text.strip().casefold().lstrip("0")):
        return f"{missed}. They differ from the ids in case, spaces or leading zeros"
    if load.for_peer:
        return None
    return f"{missed}. Check --id-column, --source-column and --target-column"


def _mostly_among(texts: list[str], others: list[str], spell: Callable[[str], str]) -> bool:
    wanted = set(map(spell, texts))
    return 2 * len(wanted.intersection(map(spell, others))) > len(wanted)


def _edges_as_nodes(segment: Segment) -> str | None:
    """A table with an id column, two of whose attributes look like the ends of edges."""
    columns, lead = segment.node_columns, "there are nodes but no edges"
    if len(columns) > 1 and (segment.find(keys_of(list(columns))) >= 0).all():
        return f"{lead}; an adjacency matrix is not read, so save it as a list of edges"
    starts, stops = ([n for n in columns if end.fullmatch(bare(n))] for end in (_STARTS, _STOPS))
    if (starts and stops) or {"source", "target", "src", "dst"} & columns.keys():
        return f"{lead}, and a table has {quote((starts + stops)[0])}; {_NAME_THE_ENDS}"
    words = {
        name: set(column.values.take(np.arange(1, min(len(column.values), _SAMPLE))))
        for name, column in list(columns.items())[:_MOST_COLUMNS]
    }
    for (a, first), (b, second) in combinations(words.items(), 2):
        shared = {word for word in first & second if word[0].isalpha()} - {"true", "false"}
        if first != second and 3 * len(shared) >= max(len(first), len(second)) > 1:
            return f"{lead}, and {quote(a)} and {quote(b)} share values; {_NAME_THE_ENDS}"
    return None
