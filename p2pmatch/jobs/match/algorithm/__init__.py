"""The search: min-plus products, beliefs, floors and assembly. Internal."""
