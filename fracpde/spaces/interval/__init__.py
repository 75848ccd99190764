"""An interval or a ball, on one axis whose nodes crowd the boundary."""
