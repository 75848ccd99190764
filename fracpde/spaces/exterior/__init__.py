"""Data outside a bounded domain: reading the user's g, and summing it up for each node."""
