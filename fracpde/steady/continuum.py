"""Telling bound states from the continuous spectrum, of which a grid makes false eigenvalues.

On the whole space the continuum starts at an edge: V at infinity, plus the least value of the
operator's symbol. A function of the continuum is spread over all of space, so nearly all of ∫u²
lies on the outermost nodes, which stand for by far the largest volumes.
"""

import numpy as np

from .._core.warnings import note_share, refuse_on_this_grid, warn
from ..spaces.base.grid import AbstractGrid
from ..spaces.monitor.checks import OR_CONVERGE

#: A value that is further below the edge than this share of the depth of the well is bound, even if
#: the grid is too small to show that.
_NEAR_THE_EDGE = 0.1
#: Shares of ∫u² on the outermost nodes. Above the first a state is cut short by the grid, and above
#: the second it cannot be told from the continuum.
_CUT_SHORT, _SPREAD_OUT = 1e-3, 0.1


def check_bound(
    grid: AbstractGrid, bottom: float, V: np.ndarray, values: np.ndarray, functions: np.ndarray
) -> bool:
    """Whether all are bound states that the grid holds. `bottom` is the least of the symbol."""
    if not (far_potentials := [face.outermost.min() for face in grid.outside.faces(V)]):
        return True
    edge = min(far_potentials) + bottom
    outer_shares = np.array([_outer_share(grid, u) for u in functions])
    outer_shares[~(edge - values < _NEAR_THE_EDGE * (edge - V.min())) | np.isinf(edge)] = 0.0
    outer_shares[values >= edge] = 1.0
    if (is_false := outer_shares > _SPREAD_OUT).any():
        count = int(is_false.argmax())
        note_share(grid.shape, outer_shares[count] ** 0.5)
        remedy = f"Pass `k={count}`" if count else "Deepen the well"
        refuse_on_this_grid(
            ValueError(
                f"Only {count} of these {len(values)} values are eigenvalues. From "
                f"{values[count]:.3g} on they belong to the continuous spectrum, which starts at "
                f"{edge:.3g}, and so only to the grid. {remedy}. If a weakly bound state is "
                f"expected, raise L, {OR_CONVERGE}"
            )
        )
    elif (share := outer_shares.max()) > _CUT_SHORT:
        note_share(grid.shape, share**0.5)
        warn(
            f"Eigenfunction {outer_shares.argmax()} is so weakly bound that {share:.1%} of ∫u² "
            f"lies on the outermost nodes. Raise L or N, {OR_CONVERGE}",
            of_grid=True,
        )
    return bool(outer_shares.max() <= _CUT_SHORT)


def _outer_share(grid: AbstractGrid, u: np.ndarray) -> float:
    density = grid.host_weights() * u * u
    return float(sum(face.outermost.sum() for face in grid.outside.faces(density)) / density.sum())
