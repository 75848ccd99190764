"""What every part needs: checks of users' values and functions, compilation, and warnings."""
