"""What a computation returns, as functions on grids and plain numbers that can be compared."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..results.modes import Stability
from ..results.solution import Solution
from ..spaces.base.grid import AbstractGrid

_MOST_SNAPSHOTS = 24
_NEGLIGIBLE_PIECE = 1e-9  # as a share of the largest field


class Piece(NamedTuple):
    """Nodal values on `grid`, or plain numbers if that is `None`."""

    grid: AbstractGrid | None
    values: np.ndarray


def pieces_of(value: object, grid: AbstractGrid) -> list[Piece]:
    """The pieces of a solution, of a steady state, of eigenpairs, or of any pytree of arrays."""
    pieces = []
    for part in jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, eqx.Module)):
        if isinstance(part, Solution):
            for k in _some(len(part)):
                pieces += pieces_of(part[k].u, part[k].grid)
            if part.stats["stopped_by_event"]:
                pieces.append(Piece(None, np.asarray(part.ts[-1:])))
        elif isinstance(part, Stability):  # the samples of a continuum belong to the grid
            pieces.append(Piece(None, np.where(part.is_continuous, part.continuum, part.rates)))
        elif isinstance(own := getattr(part, "grid", None), AbstractGrid):
            names = [
                name for name in ("u", "functions", "values", "parameter") if hasattr(part, name)
            ]
            pieces += pieces_of([getattr(part, name) for name in names], own)
        elif eqx.is_array_like(part):
            array, count = np.asarray(part) + 0.0, len(grid.shape)
            if array.shape[-count:] == grid.shape:
                rows = array.reshape(-1, *grid.shape)
                pieces += [Piece(grid, rows[k]) for k in _some(len(rows))]
            else:
                pieces.append(Piece(None, array))
    if not pieces:
        raise TypeError(
            "`compute(grid)` must return nodal values, numbers, a `Solution`, a steady state or "
            f"eigenpairs, or a tuple or dict of those; received {type(value)}."
        )
    return pieces


def _some(count: int) -> np.ndarray:
    """All indices, or of many the first few and others evenly spread."""
    return np.unique(
        np.r_[: min(count, 4), np.linspace(0, count - 1, _MOST_SNAPSHOTS).round()]
    ).astype(int)


def distance(coarse: list[Piece], fine: list[Piece]) -> tuple[float, str]:
    """The largest difference on the finer grid, over each piece's peak, and where that is."""
    if len(coarse) != len(fine):
        return np.inf, ""
    found, peaks = [], [np.abs(piece.values).max(initial=0) for piece in fine]
    # What has died out is not asked to agree digit for digit.
    least = _NEGLIGIBLE_PIECE * max(
        (x for x, piece in zip(peaks, fine, strict=True) if piece.grid), default=0
    )
    for (grid, values), (finer, wanted), peak in zip(coarse, fine, peaks, strict=True):
        if grid is not None and finer is not None:
            differences, points = finer.compared(wanted, grid, values)
        elif values.shape == wanted.shape:
            differences, points = values - wanted, []
        else:
            raise ValueError(
                f"`compute(grid)` returned shapes {values.shape} and {wanted.shape} on two grids. "
                "Return values on all nodes, with the grid's axes last, or numbers of one shape."
            )
        errors, place = np.nan_to_num(np.abs(differences), nan=np.inf), ""
        if finer is not None and points:
            worst = (np.broadcast_to(x, errors.shape).flat[errors.argmax()] for x in points)
            named = zip(finer.axis_names(), worst, strict=True)
            place = ", ".join(f"{name} = {x:.3g}" for name, x in named)
        size = max(peak, least if finer else 0)
        found.append(
            (float(errors.max() / size if size > 0 else np.inf) if errors.any() else 0.0, place)
        )
    return max(found)
