"""Evolution problems, and the loop that solves them."""
