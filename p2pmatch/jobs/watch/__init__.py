"""A standing query, which costs what is new and nothing while no data changes.

Each peer holds the query and a *view*: its shard as it was at the watcher's latest *round*. When
gossip shows a new digest, the watcher begins a round, in which every peer takes a new view. A peer
whose view changed searches from that change alone (`algorithm`), and asks the others' views as any
searcher would. Where that cannot be exact, the round is an ordinary `match` on the same views.

`originator` decides when to look and what is news, `rounds` asks the peers, and `service` answers.
"""
