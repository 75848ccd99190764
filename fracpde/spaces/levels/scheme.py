"""The scheme "levels" on a tensor grid."""

import numpy as np

from ..._core.checks import integer
from ..base.capabilities import HasParities
from ..base.grid import AbstractGrid
from ..base.properties import Properties
from ..base.scheme import AbstractScheme, Integral, Resources
from ..pairs.scheme import STABLE_ORDER
from . import cost
from .spline import HEADROOM
from .sum import LevelSum, assemble_levels, levels_needed


class LevelScheme(AbstractScheme):
    """A transform for each of a few dozen levels of u, and a local term for the nearest pairs."""

    name = "levels"

    def default_levels(self, grid: AbstractGrid) -> int:
        return cost.default_levels(grid)

    def checked_levels(self, levels: int) -> int:
        return integer("levels", levels, *cost.LEVELS)

    def levels_for(self, integral: Integral, u: np.ndarray) -> int:
        assert integral.levels is not None
        most = cost.MAX_OPERATIONS / cost.operations(integral.grid, 1)
        needed = levels_needed(u, integral.p, integral.levels, HEADROOM)
        return min(needed, int(most), cost.LEVELS[1])

    def assemble(self, integral: Integral, resources: Resources) -> LevelSum:
        grid, s, p, levels, weight = integral[:5]
        assert levels is not None
        assert isinstance(grid, HasParities)
        plan = cost.plan(grid, levels, resources.budget, resources.devices, resources.reused)
        return assemble_levels(grid, s, p, weight, levels, plan, resources.mesh)

    def checked(self, integral: Integral) -> Integral:
        grid, levels = integral.grid, integral.levels or 0
        if (work := cost.operations(grid, levels)) > cost.MAX_OPERATIONS:
            raise MemoryError(
                f"One application on {grid.shape} nodes with {levels} levels takes {work:.2g} "
                f"operations; the limit is {cost.MAX_OPERATIONS:.0e}, about a minute on two cores. "
                "Lower N or `levels`, use a `RadialGrid` for radial data, or `FractionalLaplacian` "
                "if p = 2."
            )
        return integral

    def advised(self, integral: Integral, known: Properties) -> Properties:
        grid, s, p, levels = integral[:4]
        return known.but(
            may_be_unstable=s * p > STABLE_ORDER,
            default_rtol=cost.default_rtol(grid, p),
            slack_for_rkc=cost.slack_for_rkc(p),
            max_refinement=cost.max_refinement(grid, levels or 0),
        )
