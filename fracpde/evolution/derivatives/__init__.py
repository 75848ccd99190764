"""Derivatives through a solve, and the control of their error."""
