"""Sums over all pairs of nodes."""
