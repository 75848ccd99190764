"""What the tail of a solution adds to the stiffness of an operator."""

from ..._core.arrays import magnitude, max_norm, namespace
from ..._core.types import Number, Numbers
from ..base.grid import AbstractGrid
from ..base.size import EXPLICIT_SMOOTHING, TAIL

#: A tail is level once the run lasts so many times as long as mass needs to reach the last node.
_LEVEL_FROM = 10.0


def of_level_tail(
    grid: AbstractGrid, s: Numbers, p: Numbers, u: Numbers, rtol: Number, duration: Numbers
) -> Numbers:
    """For (-Δ)_p^s with p < 2, what is added once the mass has spread to the last nodes.

    The values there then level off, and only a solver's smoothing bounds the slope of Φ.
    """
    xp, weights = namespace(grid, s, p, u, rtol, duration), grid.unit_weights()
    height = magnitude(u - grid.outside.far_value(u))
    level = (weights / weights.sum() * height).sum()
    reach = xp.array([max_norm(x) for x in grid.centred().tensor.nodes()]).max()
    crossings = duration * reach ** (-s * p)
    share = xp.minimum(crossings * level ** (p - 2) / _LEVEL_FROM, 1.0) ** 2
    smoothed_below = EXPLICIT_SMOOTHING * rtol * TAIL * grid.upper_bound(height).min()
    return xp.where((p < 2) & (level > 0), share * crossings * smoothed_below ** (p - 2), 0.0)
