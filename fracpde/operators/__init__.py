"""The linear operator, the kernel of each scheme, and the pair sum."""
