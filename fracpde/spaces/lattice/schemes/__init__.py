"""The operators on a uniform lattice over any region. Lengths in here are in cells."""
