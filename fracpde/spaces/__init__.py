"""The spaces on which functions live, a folder for each, and what they share.

`whole`, `interval`, `lattice` and `box` are the spaces. Each owns its grids, its schemes, what
happens at its ends and its description in files. `base.space` lists what the package asks of one.
"""
