"""The evolution problem, the integrators, `solve`, and its result."""
