"""The schemes on a lattice, and what each of them refuses."""

from typing import Any, ClassVar

import numpy as np

from ...._core.arrays import is_traced, on_host
from ...._core.checks import integer, require
from ...._core.types import Numbers
from ...base.discretised import AbstractDiscretised
from ...base.grid import AbstractGrid
from ...base.properties import Properties
from ...base.scheme import AbstractScheme, Integral, Resources
from ...domain.scheme import AbstractRestricted, below_one
from ...levels import cost
from ...levels.spline import HEADROOM
from ...nonlinearity.rounding import strength
from ...pairs.scheme import MAX_NODES
from .convolution import lattice_laplacian
from .mesh import LEVELS_AT_ONCE
from .nonlinear import lattice_p_laplacian, levels_needed
from .regional import regional_sum

#: Up to so many nodes, the sum over all pairs is the default. It takes at most `MAX_PAIRED`.
FEW_NODES, MAX_PAIRED = 2000, 70_000
#: Beyond this sp, the weights of distant pairs are lost in the rounding of an FFT.
MAX_ORDER_OF_LEVELS = 4.0
#: The tolerance of time steps, which is below the error of any lattice.
DEFAULT_RTOL = 2e-5
#: The arrays of the lattice's size that one application holds, and those for each level in a batch.
_ARRAYS, _ARRAYS_FOR_A_LEVEL = 40, 8


class LatticeConvolution(AbstractRestricted):
    """For p = 2, a diagonal less a convolution."""

    name = "monotone"

    def assemble(self, integral: Integral, resources: Resources) -> AbstractDiscretised:
        return _linear(integral._replace(s=below_one(integral.s)))

    def advised(self, integral: Integral, known: Properties) -> Properties:
        return known.but(allows_jumps=True, suits_iteration=True, default_rtol=DEFAULT_RTOL)


def _linear(integral: Integral) -> AbstractDiscretised:
    if integral.regional:
        return regional_sum(integral.grid, integral.s, None, None, None, False)
    return lattice_laplacian(integral.grid, integral.s, integral.data)


class AbstractLatticeSum(AbstractScheme):
    """For any p. No sum is known to keep the sign of u, since κ has both signs."""

    #: Whether Φ is rounded off at level crossings.
    is_rounded: ClassVar[bool] = True

    def assemble(self, integral: Integral, resources: Resources) -> AbstractDiscretised:
        grid: Any
        grid, s, p, levels, weight, data, regional = integral
        if resources.devices > 1:
            raise ValueError("The sums over a lattice run on one device. Leave `mesh` out.")
        arrays = _ARRAYS + (_ARRAYS_FOR_A_LEVEL * LEVELS_AT_ONCE if levels else 0)
        if (needed := 8 * arrays * grid.lattice.numbers.size) > resources.budget:
            raise MemoryError(
                f"The sum over a lattice of {grid.lattice.shape} points needs about "
                f"{needed / 1e9:.3g} GB, but `memory_budget` is {resources.budget / 1e9:.3g} GB. "
                "Raise `memory_budget`, or lower N."
            )
        if regional:
            return regional_sum(grid, s, p, weight, levels, self.is_rounded)
        return lattice_p_laplacian(grid, s, p, weight, data, levels, self.is_rounded)

    def advised(self, integral: Integral, known: Properties) -> Properties:
        are_sharp = self.is_rounded * strength(integral.s, integral.p) < 1
        return known.but(allows_jumps=True, default_rtol=DEFAULT_RTOL, has_sharp_ties=are_sharp)


class LatticeCorrected(AbstractLatticeSum):
    """Over all pairs."""

    name = "corrected"

    def checked(self, integral: Integral) -> Integral:
        if (nodes := integral.grid.size) > MAX_PAIRED:
            raise MemoryError(
                f"`grid` has {nodes} nodes; the limit is {MAX_PAIRED} for a sum over all pairs, "
                f"which is the only kind for sp above {MAX_ORDER_OF_LEVELS:g}. Lower N, or leave "
                "`scheme` out."
            )
        return integral

    def advised(self, integral: Integral, known: Properties) -> Properties:
        known = known.but(max_refinement=(MAX_NODES / integral.grid.size) ** 0.5)
        return super().advised(integral, known).but(needs_factorisation=True)


class LatticeMonotone(LatticeCorrected):
    """The same with the exact Φ, so that it is a gradient."""

    name, is_rounded = "monotone", False


class LatticeLevels(AbstractLatticeSum):
    """Over near pairs, and a coarse mesh with levels of u."""

    name = "levels"

    def is_last_resort(self, grid: AbstractGrid, sigma: Numbers) -> bool:
        return grid.size <= FEW_NODES or (
            not is_traced(sigma) and bool(sigma > MAX_ORDER_OF_LEVELS)
        )

    def default_levels(self, grid: Any) -> int:
        """They serve only far pairs, and their error falls like the 4th power of their number."""
        return LEVELS_AT_ONCE * max(7, round(2 * grid.lattice.N**0.25))

    def checked_levels(self, levels: int) -> int:
        return integer("levels", levels, *cost.LEVELS)

    def levels_for(self, integral: Integral, u: np.ndarray) -> int:
        assert integral.levels is not None
        picture = integral.grid.tensor.node_set.filled(u)
        return min(levels_needed(picture, integral.levels, HEADROOM), cost.LEVELS[1])

    def assemble(self, integral: Integral, resources: Resources) -> AbstractDiscretised:
        """For p = 2 the sum is a single convolution."""
        s, p, weight = on_host(integral.s), on_host(integral.p), integral.weight
        if is_traced(p) or p != 2:
            return super().assemble(integral, resources)
        scaled = _linear(integral).times(weight(s, p))
        assert scaled is not None
        return scaled

    def checked(self, integral: Integral) -> Integral:
        sigma, hint = on_host(integral.s) * on_host(integral.p), 'Pass scheme="corrected".'
        demand = f'On this grid, scheme="levels" needs `s * p` of at most {MAX_ORDER_OF_LEVELS:g}'
        p = require(integral.p, sigma <= MAX_ORDER_OF_LEVELS, demand, hint, shown=sigma)
        return integral._replace(p=p)

    def advised(self, integral: Integral, known: Properties) -> Properties:
        known = known.but(max_refinement=cost.max_refinement(integral.grid, integral.levels or 0))
        return super().advised(integral, known)
