"""Where a function varies, and so where a grid should lie."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..grids.base import AbstractGrid
from ..grids.oversampling import on_product, points_per_axis

_LEFT_OUT = 0.04  # of the variation, at either end
_SCALE_PER_REACH = 2.0
_SEARCHED = (1.0, 30.0, 1 / 30, 1e3, 1e-3)  # times the present scale

#: For each axis, the two ends of an interval.
Box = np.ndarray


def box_of(axes: list[np.ndarray], u: np.ndarray) -> Box | None:
    """The interval on each axis that holds most of the variation of `u`, unless it is constant."""
    if not np.abs(u - u.flat[-1]).max() > 1e-9 * np.abs(u).max():
        return None
    box = []
    for k, x in enumerate(axes):
        steps = np.abs(np.diff(np.moveaxis(u, k, 0), axis=0)).reshape(len(x) - 1, -1).max(axis=1)
        reached = np.r_[0, np.cumsum(steps)]
        if not reached[-1] > 1e-9 * np.abs(u).max():
            box.append([np.nan, np.nan])  # it does not depend on this coordinate
        else:
            box.append(np.interp([_LEFT_OUT, 1 - _LEFT_OUT], reached / reached[-1], x))
    return np.array(box)


def fitted(grid: AbstractGrid, boxes: list[Box]) -> AbstractGrid:
    """`grid` about the middle of the boxes, at a scale between the narrowest and the widest."""
    low, high = np.array(boxes).transpose(2, 0, 1)
    centre = np.array(grid.origin)
    if grid.mirrored:
        middle = (np.fmin.reduce((low + high) / 2) + np.fmax.reduce((low + high) / 2)) / 2
        centre = np.where(np.isnan(middle), centre, middle)
    reach = np.maximum(high - centre[None], centre[None] - low)
    scales = _SCALE_PER_REACH * np.sqrt(np.fmin.reduce(reach) * np.fmax.reduce(reach))
    scales = np.where(scales > 0, scales, grid.scales())
    # Round values read better, and a centre of nearly 0 is better exactly 0.
    unit = 10.0 ** np.floor(np.log10(scales / 20))
    return placed(grid, scales, np.round(centre / unit) * unit + 0.0)


def placed(grid: AbstractGrid, scales: np.ndarray, centre: Any = None) -> AbstractGrid:
    """`grid` at other scales, to three digits, and about another centre."""
    rounded = np.array([float(f"{L:.3g}") for L in scales]).reshape(np.shape(grid.L))
    grid = grid.with_scale(rounded)
    return (
        grid if centre is None else grid.replace(origin=tuple(float(f"{c:.12g}") for c in centre))
    )


def is_near(grid: AbstractGrid, other: AbstractGrid, factor: float) -> bool:
    """Whether two grids differ by less than `factor` in scale, and little in their centres."""
    ratios = np.abs(np.log(grid.scales() / other.scales()))
    shifts = np.abs(np.subtract(grid.origin, other.origin)) / other.scales()
    return bool(np.all(ratios < np.log(factor)) and np.all(shifts < 0.2 * (factor - 1)))


def search(grid: AbstractGrid, f: Callable[..., Any]) -> Box | None:
    """The box of a bump or a front, wherever it is. Of anything else, `None`."""
    count = points_per_axis(grid, f)
    unit = grid.unit_points((np.arange(count) + 0.5) / count)

    def seen(grid: AbstractGrid, factor: float = 1.0) -> tuple[float, Box | None]:
        axes = [c + factor * L * unit for c, L in zip(grid.origin, grid.scales(), strict=True)]
        if (u := on_product(f, axes)) is None:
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
