"""The `pattern` job."""
