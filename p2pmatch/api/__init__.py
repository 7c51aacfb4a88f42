"""The Python interface. Import its names from `p2pmatch`."""
