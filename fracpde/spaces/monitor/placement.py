"""Where a function varies, and so where a grid should lie."""

from typing import TypeVar

import numpy as np

from .subject import MonitoredGrid

LEFT_OUT = 0.04  # of the variation, at either end
_SCALE_PER_REACH = 2.0
_LEVEL = 1e-9  # u that varies by less than this share of its size is constant

AnyGrid = TypeVar("AnyGrid", bound=MonitoredGrid)

#: For each axis, the two ends of an interval.
Box = np.ndarray


def box_of(axes: list[np.ndarray], u: np.ndarray, left_out: float = LEFT_OUT) -> Box | None:
    """The interval on each axis that holds the variation of `u`, unless that is constant.

    A share of the variation is `left_out` at either end.
    """
    if not np.abs(u - u.flat[-1]).max() > _LEVEL * np.abs(u).max():
        return None
    box = []
    for k, x in enumerate(axes):
        steps = np.abs(np.diff(np.moveaxis(u, k, 0), axis=0)).reshape(len(x) - 1, -1).max(axis=1)
        reached = np.r_[0, np.cumsum(steps)]
        if not reached[-1] > _LEVEL * np.abs(u).max():
            box.append([np.nan, np.nan])  # it does not depend on this coordinate
        else:
            box.append(np.interp([left_out, 1 - left_out], reached / reached[-1], x))
    return np.array(box)


def fitted(grid: AnyGrid, boxes: list[Box], adjustable: tuple[str, ...]) -> AnyGrid:
    """`grid` about the middle of the boxes, at a scale between the narrowest and the widest.

    Only those of "center" and "L" that are `adjustable` change.
    """
    low, high = np.array(boxes).transpose(2, 0, 1)
    centre = np.array(grid.tensor.origin)
    if "center" in adjustable:
        middle = (np.fmin.reduce((low + high) / 2) + np.fmax.reduce((low + high) / 2)) / 2
        centre = np.where(np.isnan(middle), centre, middle)
    reach = np.maximum(high - centre[None], centre[None] - low)
    scales = _SCALE_PER_REACH * np.sqrt(np.fmin.reduce(reach) * np.fmax.reduce(reach))
    scales = np.where(scales > 0, scales, grid.tensor.scales())
    # Round values read better, and a centre of nearly 0 is better exactly 0.
    unit = 10.0 ** np.floor(np.log10(scales / 20))
    if "center" in adjustable:
        rounded = np.round(centre / unit) * unit + 0.0
        grid = grid.replace(origin=tuple(float(f"{c:.12g}") for c in rounded))
    return placed(grid, scales) if "L" in adjustable else grid


def placed(grid: AnyGrid, scales: np.ndarray) -> AnyGrid:
    """`grid` at other scales, to three digits."""
    return grid.with_scale(np.reshape([float(f"{L:.3g}") for L in scales], np.shape(grid.L)))
