"""`learn` finds the noisy patterns that recur in a graph, or refines a rough query.

Each peer learns what it can from its own shard and proposes it. The originator fuses the proposals,
and tests, grows and joins them on coarse summaries of the few nodes and edges that could be
instances. The last M-step is the peers' again: exact values leave them only as weighted sums, and
as the odd values of listed anomalies.
"""
