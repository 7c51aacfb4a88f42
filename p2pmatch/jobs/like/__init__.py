"""Search by example over peers.

The peers merge summaries into entity features once, and keep them (`building`). The originator
fetches the example, has the matcher shortlist groups on the graph of features (`shortlist`),
fetches those groups' transactions, and ranks them (`groups`).
"""
