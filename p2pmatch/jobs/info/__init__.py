"""The `info` job."""
