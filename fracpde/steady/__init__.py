"""Steady states, eigenpairs and self-similar profiles."""
