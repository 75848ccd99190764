"""A region of the plane, on a uniform lattice."""
