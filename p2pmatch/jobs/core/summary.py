"""What a peer tells the directory about its shard. Every peer stores it, so it is kept small."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from p2pmatch.graph.column import Column
from p2pmatch.graph.shard import Shard

_LABEL_BYTES = 48


def summarise(shard: Shard) -> dict[str, Any]:
    labels = _commonest_labels(segment.node_columns for segment in shard.segments)
    return {"digest": shard.digest, **shard_size(shard), "labels": labels}


def shard_size(shard: Shard) -> dict[str, int]:
    """The counts add up the segments, so what two batches both mention counts twice."""
    segments = shard.segments
    return {
        "nodes": sum(segment.node_count for segment in segments),
        "rows": sum(segment.row_count for segment in segments),
        "edges": sum(segment.edge_count for segment in segments),
    }


def _commonest_labels(tables: Iterable[Mapping[str, Column]]) -> list[str]:
    counts: Counter[str] = Counter()
    for column in (table["label"] for table in tables if "label" in table):
        codes = 1 + (-column.counts[1:]).argsort(kind="stable")[:_LABEL_BYTES]
        counts.update(dict(zip(column.values.take(codes), column.counts[codes], strict=True)))
    labels, room = [], _LABEL_BYTES
    for label, _ in counts.most_common():
        if (size := len(label.encode()) + 1) <= room:
            labels.append(label)
            room -= size
    return labels
