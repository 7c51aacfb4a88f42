"""The `match` job: the cheapest matches of a pattern in the union of the shards, with a proof.

`find` opens the job. Every peer's `worker` answers questions about its own shard, and some also run
a `searcher`, which asks those questions. The `originator` merges what the searchers find, tells
them the cost to beat, and explains the final list. The search itself is in `algorithm`, and the
methods that give no proof are in `methods`.
"""
