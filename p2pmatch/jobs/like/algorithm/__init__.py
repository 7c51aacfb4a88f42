"""Search by example over transactions, after Graph QuBE (Dagli et al.).

`ledger` reads a shard's transactions, `tallies` summarises them, and `profiles` holds the entity
features that follow. `shape` and `windows` put the shortlist to the matcher. `events`, `phases`,
`model` and `scoring` rank it by how each group behaves over time.
"""
