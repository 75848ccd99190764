"""Whether a steady state is stable, and where it goes as a parameter moves."""
