"""Separate examples as one graph, for which the same equations hold (D-SPACE 3.4.2)."""

from collections.abc import Iterable
from dataclasses import replace

from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.strings import Strings


def side_by_side(examples: Iterable[tuple[str, Shard]]) -> Shard:
    """The examples with no node in common: the id `a` of the example `one` becomes `one:a`."""
    builder = SegmentBuilder()
    for name, example in examples:
        # A file's name need not be valid text, but an id must be.
        prefix, segment = name.encode(errors="backslashreplace").decode(), example.merged
        ids = Strings.of([f"{prefix}:{each}" for each in segment.ids.tolist()])
        builder.add_segment(replace(segment, ids=ids))
    return Shard((builder.build(),))
