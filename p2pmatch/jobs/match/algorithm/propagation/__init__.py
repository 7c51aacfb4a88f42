"""SLBP with no proof, run by every shard at once (D-SPACE 3.2 and 3.3)."""
