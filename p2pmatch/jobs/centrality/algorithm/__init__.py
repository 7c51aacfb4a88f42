"""Betweenness as batched sparse products (Kepner, Bliss and Robinson's matrix algorithm)."""
