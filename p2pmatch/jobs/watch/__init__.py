"""The `watch` job."""
