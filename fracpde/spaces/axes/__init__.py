"""The axes along which nodes lie, their symmetry, and what is asked of their ends."""
