"""The commands. Internal: use the `p2pmatch` program."""
