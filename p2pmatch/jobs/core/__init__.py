"""The mathematics of discover, learn, like and centrality. Internal."""
