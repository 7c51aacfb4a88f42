"""Learning the borders: which of a peer's nodes other shards mention too, and how.

No command starts this job. A peer starts it by itself (`upkeep`) when much of its shard is not yet
in its index. The `originator` has short hashes of all nodes compared, a slice at a time, and every
`worker` keeps what concerns its own nodes, on disk if it can (`store`). Later runs compare only the
nodes that are new.

An index is never wrong. A node that it does not cover counts as shared with every shard, and two
hashes that agree by chance only add a border that is not there.
"""
