"""Searching all of space for the place where a function varies."""

import numpy as np

from ..functions.pointwise import Sampled
from ..grids.base import AbstractGrid
from .oversampling import points_per_axis
from .placement import Box, box_of, fitted

_SEARCHED = (1.0, 30.0, 1 / 30, 1e3, 1e-3)  # times the present scale


def is_near(grid: AbstractGrid, other: AbstractGrid, factor: float) -> bool:
    """Whether two grids differ by less than `factor` in scale, and little in their centres."""
    ratios = np.abs(np.log(grid.scales() / other.scales()))
    shifts = np.abs(np.subtract(grid.origin, other.origin)) / other.scales()
    return bool(np.all(ratios < np.log(factor)) and np.all(shifts < 0.2 * (factor - 1)))


def search(grid: AbstractGrid, f: Sampled) -> Box | None:
    """The box of a bump or a front, wherever it is. Of anything else, `None`."""
    count = points_per_axis(grid, f)
    unit = grid.unit_points((np.arange(count) + 0.5) / count)

    def seen(grid: AbstractGrid, factor: float = 1.0) -> tuple[float, Box | None]:
        axes = [c + factor * L * unit for c, L in zip(grid.origin, grid.scales(), strict=True)]
        if (u := f.on_product(axes)) is None:
            return 0.0, None
        u = np.nan_to_num(u, posinf=0.0, neginf=0.0)
        extent = np.abs(u - u.flat[-1]).max()
        outer = (np.abs(np.diff(np.moveaxis(u, k, 0)[-4:], axis=0)).max() for k in range(u.ndim))
        return (extent, box_of(axes, u)) if max(outer) < 0.01 * extent else (0.0, None)

    views = [seen(grid, factor) for factor in _SEARCHED]
    best = max(extent for extent, _ in views)
    box = next(box for extent, box in views if extent >= 0.9 * best)
    for _ in range(2):
        if box is not None and (closer := seen(fitted(grid, [box]))[1]) is not None:
            box = closer
    return box
