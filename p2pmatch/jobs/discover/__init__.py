"""Discovery over peers, parts of shards and batches. All are *partitions* ("pieces" to the user).

Each partition that has no stored summary is mined, and proposes its best *motifs* (`miner`). Then
the partitions count the proposals in one order (`round`): each takes the instances that it
completes, among the nodes that those before it left free. So an instance counts once, however many
partitions it is cut into or copied to. What a partition needs of the others it pulls
(`partition_view`, `partition_client`, `partition_server`); the originator sees only summaries.
"""
