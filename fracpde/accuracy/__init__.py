"""Choosing a grid: its scale, and its size for a tolerance."""
