"""Cuts through a frame, and the part of them that is worth showing."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._core.types import NodalLike
from ..spaces.base.grid import AbstractGrid
from .frames import Frame

_VISIBLE = 0.03  # the view covers where u differs from its far values by this much of its range
_PIXELS = (161, 321)  # the least and the most on each side of a plane
#: The last nodes stand for all that lies beyond them, so they are off the tail.
_OUTER_NODES = 3

Curve = tuple[np.ndarray, np.ndarray]


def one_axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def row_of_axes(axes: Sequence[Axes] | None, count: int) -> list[Axes]:
    if axes is None:
        size = (3.9 * count, 3.2)
        return list(plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])
    given = list(np.ravel(np.array(axes, object)))
    if len(given) != count:
        raise ValueError(f"`axes` must hold {count} axes, one a panel; received {len(given)}.")
    return given


def real(u: NodalLike) -> np.ndarray:
    return np.abs(np.asarray(u)) if np.iscomplexobj(u) else np.asarray(u)


def section(frame: Frame) -> Curve:
    """u along the first axis, through the centre."""
    grid = frame.grid
    x, others = np.asarray(grid.tensor.nodes()[0]), grid.origin[1:]
    return x, real(grid.interpolate(frame.u, x, *others) if others else frame.u)


def outwards(frame: Frame) -> Curve:
    """u against the distance from the centre, along the first axis."""
    x, u = section(frame)
    r = x - frame.grid.origin[0]
    if r[-1] < 0:  # a half-line that runs to the left
        r, u = -r[::-1], u[::-1]
    end = -_OUTER_NODES if frame.grid.outside.reaches_infinity else None
    return r[r > 0][:end], u[r > 0][:end]


def window(x: np.ndarray, u: np.ndarray, grid: AbstractGrid, axis: int = 0) -> tuple[float, float]:
    """The domain, or the interval outside which u is close to its value at the nearer end."""
    if np.isfinite(domain := grid.outside.domain(axis)).all():
        return domain
    centre = grid.origin[axis]
    level = _VISIBLE * np.ptp(u)
    high = x[np.flatnonzero(np.abs(u - u[-1]) >= level)[-1]] if level else x[len(x) * 3 // 4]
    if grid.tensor.symmetry.is_radial:
        return 0.0, 1.3 * high
    low = x[np.flatnonzero(np.abs(u - u[0]) >= level)[0]] if level else 2 * centre - high
    if not level and grid.outside.has_boundary:
        low, high = centre - float(grid.L), centre + float(grid.L)
    low, high = np.where(np.isfinite(domain), domain, (low, high))
    margin = 0.15 * (high - low) + np.diff(x).min()
    return max(low - margin, domain[0]), min(high + margin, domain[1])


def pixels(frames: list[Frame], axis: int) -> np.ndarray:
    """Equally spaced coordinates along a Cartesian axis, which cover the view of every frame."""
    windows = []
    for u, grid, *_ in frames:
        k, signs = grid.tensor.symmetry.to_cartesian(axis)
        x = np.asarray(grid.tensor.nodes()[k])
        rows = np.moveaxis(grid.tensor.node_set.filled(real(u)), k, 0).reshape(len(x), -1)
        low, high = window(x, np.abs(rows - rows[-1]).max(axis=1), grid, k)
        windows += [(sign * low, sign * high) for sign in signs]
    count = np.clip(2 * len(x) + 1, *_PIXELS)
    return np.linspace(np.min(windows), np.max(windows), count)


def centre_of(grid: AbstractGrid) -> list[float]:
    """The Cartesian coordinates of the centre."""
    return [grid.origin[grid.tensor.symmetry.to_cartesian(axis)[0]] for axis in range(grid.dim)]


def cut(frame: Frame, coordinates: dict[int, Any]) -> np.ndarray:
    """u where some Cartesian axes have these `coordinates`, and the others those of the centre.

    What lies outside a bounded domain is masked.
    """
    grid = frame.grid
    point = [coordinates.get(axis, x) for axis, x in enumerate(centre_of(grid))]
    point = grid.tensor.symmetry.from_cartesian(point)
    values = real(grid.interpolate(frame.u, *point))
    is_outside = np.broadcast_to(grid.outside.holds(*point), values.shape)
    return np.ma.masked_where(is_outside, values) if is_outside.any() else values


def axis_label(name: str) -> str:
    """A name such as "x" or "x4" as mathematics."""
    return f"${name}$" if len(name) == 1 else f"${name[0]}_{{{name[1:]}}}$"
