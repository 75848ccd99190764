"""The public operators. They hold parameters, and leave the sums to `schemes`."""
