"""What the debugging tools know. Peers send none of it until somebody asks."""
