"""How any job is opened, asked, stopped and closed.

An `Originator` opens a `Job` on every peer, whose `JobHost` pins the shard and makes a `Worker`.
Peers with equal data count as one shard, and a `ShardClient` asks whichever of them answers. Where
workers keep state, so that one cannot stand in for another, `group` restarts the work instead.
`coverage` decides who is missing from its outcome, and why; `laggards` is for the meantime.
"""
