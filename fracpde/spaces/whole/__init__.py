"""All of R^n, on grids that map infinity to a finite point."""
