"""What the debugging tools know. Peers send none of it until somebody asks.

Each peer's `service` reports on itself, in the terms of `messages`. The asker merges the reports
into the results of `model`: `network` for top, `tracing` for trace, and `observer` for a running
query's beliefs. `why_not` instead runs jobs of its own.
"""
