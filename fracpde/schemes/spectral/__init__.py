"""Functions of the Laplacian, in its eigenbasis."""
