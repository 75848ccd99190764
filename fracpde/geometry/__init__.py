"""How the nodes of a grid lie: their axes, their symmetry, and what is outside them."""
