"""The limits of the monitor. Each is a share of the range of a function, unless it says otherwise.

The aim is a warning for every result that is off by more than 3%, and none for one within 0.1%.
The limits in the first part were fitted to that by `python benchmarks/resolution.py sweep`, and
`unseen` checks them with other seeds. Those in the second part were set by the tests named there.
"""

import numpy as np

#: For a result.
RESULT = 1e-2
#: For a result with cusps, as every one has for p ≠ 2.
WITH_CUSPS = 2 * RESULT
#: For a solution between two outputs. It must also be `GROWTH` times the least so far, since
#: otherwise it is the roughness of the data, on its way out.
BETWEEN_OUTPUTS = 2 * RESULT
GROWTH = 3.0
#: For data that is about to be smoothed: a spike this sharp has lost 3% of its mass.
DATA = 0.22
#: A scheme that is made for jumps may have this many times the roughness of its data.
WITH_JUMPS = 1.5
#: For a feature between the nodes or beyond them. A lower one does no harm.
HIDDEN_FEATURE = 0.03
#: For the error of the nodal values in the broad moments of a function, without and with jumps.
ALIASING = 4e-3
ALIASING_WITH_JUMPS = 0.3
#: The error of u for each unit of its change over the outer two thirds of the grid's reach. It is
#: larger if a source or a drift feeds what happens there back into the core.
PER_OUTER_CHANGE = 0.06
PER_OUTER_CHANGE_WITH_FEEDBACK = 0.4
#: The error of u for each unit by which its last value has left its true value at infinity.
PER_RISE = 0.45
#: The error of u for each unit of a drift's damping, and of the squared Péclet number at a wall.
PER_DAMPING, PER_WALL_LAYER = 1.5, 0.2
#: The error of u for each unit by which a ripple takes it below zero. So a dip that is warned of is
#: itself an error of over 0.1%.
PER_DIP = 5.0
#: The error of a wave that goes round and round a periodic axis, for each unit of its roughness.
#: It adds up in its phase (`benchmarks/resolution_in_boxes.py`).
PER_ROUGHNESS_OF_A_CIRCLING_WAVE = 4.0
#: The fractions of its time at which a wave is looked at, unevenly so that no period fits them.
ALONG_THE_WAY = (np.arange(1, 13) / 13) ** 1.3

#: For the share of the mass that is heaped on the outermost nodes, above which a drift brings back
#: a wrong amount (Lévy flights in a well, in tests/evolution/test_equations.py).
HEAPED_MASS = 2e-3
#: The same after regridding, for all the mass on those nodes. It is lower for fast diffusion, whose
#: pace depends on the tail (`benchmarks/resolution.py regridded`).
LUMPED_MASS, LUMPED_IN_FAST_DIFFUSION = 8e-2, 2e-2
#: For the doubt about a mass that escapes (`benchmarks/resolution.py escaping`).
MASS = 3e-2
#: Below this share of its initial range, what is left of u in a domain is the error of the steps
#: (tests/steady/test_bounded.py).
DIED_OUT = 1e-8
#: If one node has more than this share of ∫|u|^p, the error of a first eigenvalue is measured on
#: another grid (tests/steady/test_extremes.py).
ON_ONE_NODE = 0.1
#: An eigenvalue is looked into if its Rayleigh quotient on half the nodes differs by this share
#: (benchmarks/estimates.py).
ON_HALF_THE_NODES = 3e-3
#: For the error of an eigenvalue, as other grids show it (the same).
EIGENVALUE = 1.5e-2
#: For what half a cell's doubt in the place of a jump of f may do to a resolvent. It is a bound.
MISPLACED_JUMP = 3e-2
#: For the error that the cells make of a hole with other values of `exterior` (the same).
HOLE = 2e-2
#: Data is a spike if the nodes about one point have this share of it
#: (tests/resolution/test_advice.py).
SPIKE = 0.6
#: Outside these p, an evolution on a tensor grid needs so many nodes along each axis
#: (benchmarks/extremes.py).
P_OF_EVOLUTIONS, NODES_FOR_EXTREME_P = (1.1, 20.0), 96
#: The p for which a first eigenpair on a tensor grid is trusted (benchmarks/extremes.py).
P_ON_TENSOR_GRIDS = 1.3, 10.0
#: A scheme that lets Newton's method come no closer has a steady state in doubt (the same).
NEWTON_TOLERANCE = 1.5e-3
#: Data outside a lattice is warned of if it jumps by this share of its range within a cell of the
#: boundary, along this share of that (tests/domains/test_exterior.py).
JUMP_OUTSIDE, ALONG_THE_BOUNDARY = 0.1, 0.05
