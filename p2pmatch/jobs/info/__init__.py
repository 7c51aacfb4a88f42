"""`info` describes a graph: its size, its labels and its attributes.

Each shard reports on itself when the job opens. Shards may overlap, so each then sends a sample of
its hashes, from which `algorithm` corrects the sums.
"""
