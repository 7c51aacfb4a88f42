"""Patterns, their terms and their text syntax. Internal."""
