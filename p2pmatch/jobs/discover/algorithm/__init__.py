"""Subdue: the substructures that compress a graph most (Coble, Rathi, Cook and Holder, 2005)."""
