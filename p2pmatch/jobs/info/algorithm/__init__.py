"""The size of a graph whose shards may overlap."""
