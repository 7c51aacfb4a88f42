"""Ranked, provably best pattern matching on a graph that is spread over peers."""
