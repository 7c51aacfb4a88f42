"""What peers say to each other, with no sockets, clock or global randomness. Internal."""
