"""What every space is: a grid, and the operators that are discretised on it."""
