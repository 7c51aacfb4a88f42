"""The border index as arrays, with no input or output."""
