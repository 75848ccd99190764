"""Regions, their projection, and how a lattice cuts them into cells."""
