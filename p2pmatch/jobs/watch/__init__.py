"""A standing query: search again whenever the directory shows data that was not searched.

A peer's record carries its shard's digest, so gossip is all that travels while nothing changes.
The digests are read before each search, so data that arrives during one causes another.
"""
