"""Discovery over peers, partitions and batches, which are all *pieces* in one order.

Each piece that has no stored summary is mined, and proposes its best shapes. Then the pieces count
the proposals in turn: each takes the instances that it completes, among the nodes that those before
it left free. So an instance counts once, however many pieces it is cut into or copied to.
"""
