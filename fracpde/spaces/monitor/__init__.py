"""The monitor of resolution, which grids, operators, the loop and the steady solvers all call."""
