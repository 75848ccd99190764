"""Searching all of space for the place where a function varies."""

from typing import NamedTuple

import numpy as np

from ..._core.functions.pointwise import Sampled
from .oversampling import is_flat_far_out, points_per_axis
from .placement import LEFT_OUT, Box, box_of, fitted
from .subject import MonitoredGrid

#: Multiples of the present scale: the second group only if the first shows nothing.
_SEARCHED = (1.0, 30.0, 1 / 30, 1e3, 1e-3), (1e6, 1e-6, 1e9, 1e-9)
_SAME_CENTRE = 0.2  # the shift of the centre that weighs as much as a factor of 2 in L
_LEVEL = 1e-9  # u that varies by less than this share of its size is constant
_SEES_ALL = 0.9  # the share of the widest range found that a grid must show


def is_near(grid: MonitoredGrid, other: MonitoredGrid, factor: float) -> bool:
    """Whether two grids differ by less than `factor` in scale, and little in their centres."""
    ratios = np.abs(np.log(grid.tensor.scales() / other.tensor.scales()))
    shifts = np.abs(np.subtract(grid.tensor.origin, other.tensor.origin)) / other.tensor.scales()
    return bool(np.all(ratios < np.log(factor)) and np.all(shifts < _SAME_CENTRE * (factor - 1)))


class _Look(NamedTuple):
    """A function on a product of axes, with its range if it is a bump or a front, and else 0."""

    axes: list[np.ndarray]
    values: np.ndarray
    extent: float


def search(grid: MonitoredGrid, f: Sampled, left_out: float = LEFT_OUT) -> Box | None:
    """The box of a bump or a front, wherever it is. Of anything else, `None`."""
    count = points_per_axis(grid, f)
    fractions = (np.arange(count) + 0.5) / count

    def look(grid: MonitoredGrid, factor: float = 1.0) -> _Look:
        tensor = grid.with_scale(factor * np.asarray(grid.L)).tensor
        axes = [tensor.points(k, fractions) for k in range(len(grid.shape))]
        if (u := f.on_product(axes)) is None:
            return _Look(axes, np.zeros(0), 0.0)
        u = np.nan_to_num(u, posinf=0.0, neginf=0.0)
        extent = np.abs(u - u.flat[-1]).max()
        is_seen = extent > _LEVEL * np.abs(u).max() and is_flat_far_out(
            grid, u, extent, lambda _: 4
        )
        return _Look(axes, u, extent if is_seen else 0.0)

    for factors in _SEARCHED:
        looks = [look(grid, factor) for factor in factors]
        if (widest := max(x.extent for x in looks)) > 0:
            break
    else:
        return None
    best = next(x for x in looks if x.extent >= _SEES_ALL * widest)
    growth = 1.0
    for _ in range(2):
        box = box_of(best.axes, best.values)
        if box is not None and (closer := look(fitted(grid, [box], grid.adjustable))).extent:
            best, growth = closer, closer.extent / best.extent
    if growth > 2:  # it is ever higher from closer by: a pole, which has no scale
        return None
    return box_of(best.axes, best.values, left_out)
