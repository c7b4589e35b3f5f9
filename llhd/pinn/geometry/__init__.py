"""Shapes, and lattice points in a domain and on its boundary."""
