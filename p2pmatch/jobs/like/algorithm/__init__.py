"""Search by example over transactions, after Graph QuBE (Dagli et al.).

`transactions` reads a shard's edges, `histograms` summarises them, `merging` joins the shards'
summaries, and `feature_table` holds the entity features that follow. `shape`, `filters` and
`windows` put the shortlist to the matcher. `events`, `phase_model` and `scoring` rank it
by how each group behaves over time.
"""
