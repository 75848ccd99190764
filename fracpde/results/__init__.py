"""What the solvers return, and how each kind of result is saved and loaded."""
