"""The columnar graph store, its readers and generators. Internal."""
