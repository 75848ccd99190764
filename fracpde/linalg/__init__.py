"""Linear systems, exponentials and eigenproblems. Nothing here knows of grids."""
