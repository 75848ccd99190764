"""The scheme "levels": one transform for each of a few dozen values of u, and a local term."""
