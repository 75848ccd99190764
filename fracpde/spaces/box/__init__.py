"""A box with periodic, Dirichlet or Neumann walls, on which -Δ has a fast transform."""
