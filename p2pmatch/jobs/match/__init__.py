"""The `match` job: holders answer, searchers ask, and the originator collects."""
