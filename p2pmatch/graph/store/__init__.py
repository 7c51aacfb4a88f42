"""A shard on disk: immutable segment files, and a `catalogue` that says which of them count.

`store` keeps the rules that make a crash harmless; docs/live-data.md describes the format.
"""

from p2pmatch.graph.store.batch import Batch
from p2pmatch.graph.store.disk import DamageError, StoreError
from p2pmatch.graph.store.sources import Sources
from p2pmatch.graph.store.store import Store

__all__ = ["Batch", "DamageError", "Sources", "Store", "StoreError"]
