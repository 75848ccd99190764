"""The spaces on which functions live, a folder for each, and what they share.

`whole`, `interval` and `lattice` are the spaces. Each owns its grids, its schemes, what happens at
its ends and its description in files. `base.space` lists what the rest of the package asks of one.
"""
