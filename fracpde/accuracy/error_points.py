"""The points at which the error is measured while L is tuned, and which of them count."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from jaxtyping import PyTree

from .._core.arrays import on_device
from .._core.checks import finite, numeric
from .._core.functions.pointwise import evaluate
from ..spaces.base.grid import AbstractGrid
from ..spaces.base.size import NEGLIGIBLE
from .scale_loss import Points

#: What is left out around an extremum: this share of the width of f, but no more than this share
#: of the way to the next extremum.
_OF_THE_WIDTH, _OF_THE_WAY = 0.5, 0.25


def default_points(
    grid: AbstractGrid, widths: np.ndarray, avoided: Callable[..., Any] | None
) -> tuple[Points, np.ndarray]:
    """Points around a function of these `widths`. Those near extrema of `avoided` do not count."""
    probes = grid.replace(L=on_device(2 * widths.reshape(grid.L.shape))).refined(2)
    axes = [np.sort(np.r_[x, c]) for x, c in zip(probes.axes, probes.origin, strict=True)]
    points, coords = Points(tuple(map(on_device, axes)), True), np.meshgrid(*axes, indexing="ij")
    if avoided is None:
        return points, np.ones(coords[0].shape, bool)
    values = np.asarray(evaluate("f", avoided, *map(on_device, coords))).real
    return points, _is_far_from_extrema(np.stack(coords, axis=-1) / widths, np.nan_to_num(values))


def _is_far_from_extrema(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    highest, lowest = (
        scipy.ndimage.maximum_filter(values, 3),
        scipy.ndimage.minimum_filter(values, 3),
    )
    is_flat = highest - lowest <= NEGLIGIBLE * np.ptp(values)
    labels, count = scipy.ndimage.label(((values == highest) | (values == lowest)) & ~is_flat)
    if not count:
        return np.ones(values.shape, bool)
    extrema, owners = positions[labels > 0], labels[labels > 0]
    # Neighbours with one value, as about a centre of symmetry, are a single extremum.
    centres = np.array([extrema[owners == k].mean(axis=0) for k in range(1, count + 1)])
    gaps = scipy.spatial.KDTree(centres).query(centres, k=2)[0][:, 1]
    distances, nearest = scipy.spatial.KDTree(extrema).query(positions)
    return distances > np.minimum(_OF_THE_WIDTH, _OF_THE_WAY * gaps)[owners[nearest] - 1]


def checked_points(grid: AbstractGrid, points: PyTree) -> tuple[Points, np.ndarray]:
    """A user's points, all of which count."""
    count = grid.axis_count
    if count > 1 and not (isinstance(points, tuple | list) and len(points) == count):
        raise ValueError(
            f"`points` must be a tuple of {count} arrays, one for each axis, as `interpolate` "
            "takes them. For an array with a row for each point, pass `tuple(points.T)`."
        )
    if isinstance(points, int):
        raise ValueError(
            "`points` are places, and not a count. Pass an array, such as "
            f"`np.linspace(-5, 5, {points})`, or `[{points}]` for that one place."
        )
    given = points if count > 1 else [points]
    arrays = [np.asarray(finite("points", numeric("points", x))) for x in given]
    try:
        arrays = list(np.broadcast_arrays(*arrays))
    except ValueError:
        raise ValueError(
            f"The arrays in `points` must broadcast together; they have the shapes "
            f"{[x.shape for x in arrays]}. For a product of axes, pass `np.ix_(x, y)`."
        ) from None
    if not arrays[0].size:
        raise ValueError("`points` is empty. Leave it out to measure the error everywhere.")
    return Points(tuple(on_device(x.ravel()) for x in arrays), False), np.ones(arrays[0].size, bool)
