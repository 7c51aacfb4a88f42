"""`pattern` cuts a pattern out of the data: some nodes and their neighbourhood (D-SPACE 4.2).

Each hop takes one round of questions, and a last round fetches the chosen nodes' attributes and
the edges among them.
"""
