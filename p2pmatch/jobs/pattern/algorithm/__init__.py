"""Which neighbours a pattern takes in."""
