"""Bringing users' samples onto a grid's nodes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..._core.checks import finite, numeric, shaped
from ..._core.labels import as_numbers, in_order_of, name_of
from ..._core.types import Numbers, RealLike, RealsLike
from .bounded_spline import bounded_spline

_SAME_POINT = 1e-4  # of the gaps on either side
_DECAYED = 1e-3
_ROUNDING = 1e-14  # of a coordinate, relative to itself
_CONFLICT = 1e-2  # the share of the largest value by which repeated points may differ


class Samples(NamedTuple):
    """Values on a product of axes, which are in the order of the grid's."""

    axes: list[np.ndarray]
    values: np.ndarray


def read_samples(names: list[str], points: RealsLike, values: Numbers) -> Samples:
    """The `points` and `values` of `grid.resample`, with their labels followed."""
    points = _one_array_for_each_axis(points, names)
    axes = _coordinate_arrays(points, len(names))
    remedy = "Pass its own coordinates as `points`, in the order of the grid's axes."
    values = in_order_of("values", values, names, points, remedy)
    values = np.asarray(finite("values", numeric("values", values, allow_complex=True)))
    lengths = tuple(len(x) for x in axes)
    try:
        shaped("values", values, lengths)
    except ValueError:
        raise ValueError(
            f"`values` must have one axis for each array of `points`, so shape {lengths}; "
            f"received {values.shape}. Is it transposed, or a column?"
        ) from None
    for k, x in enumerate(axes):
        axes[k], values = np.sort(x), values.take(np.argsort(x), k)
    return Samples(axes, values)


def spline_values(
    samples: Samples, nodes: list[np.ndarray], radial: bool, outside: RealLike | None
) -> np.ndarray:
    """The splines through the samples, at the nodes."""
    axes, values = samples
    if isinstance(outside, str) and outside != "edge":
        raise ValueError(f'`outside` must be a number, "edge" or None; received {outside!r}.')

    peak = np.abs(values).max()
    beyond = np.zeros([len(x) for x in nodes], bool)
    for axis, (x, targets) in enumerate(zip(axes, nodes, strict=True)):
        x, values = _merge_repeats(x, values, axis)
        if radial:
            x, values = _mirror_radii(x, values)
            if x[0] > targets[0] and outside != "edge" and abs(values[0]) > _DECAYED * peak:
                raise ValueError(
                    f"The samples start at r = {x[0]:g} with a size of {abs(values[0]):.3g}, and "
                    "leave a hole at the centre. Add samples there, or fill it with the nearest "
                    'one by `outside="edge"`.'
                )
        # A hole at the centre is not outside: it takes the nearest sample.
        for end, missed in ((0, targets < x[0]), (-1, targets > x[-1]))[radial:]:
            edge = np.abs(values.take(end, axis)).max()
            if outside is None and missed.any() and edge > _DECAYED * peak:
                raise ValueError(
                    f"The samples end at {x[end]:g} on axis {axis} with a size of {edge:.3g}, but "
                    'the grid reaches further. Say what lies beyond: `outside=0.0` or `"edge"`.'
                )
            beyond |= missed.reshape([-1 if k == axis else 1 for k in range(len(nodes))])
        values = bounded_spline(x, values, np.clip(targets, x[0], x[-1]), axis)
    if isinstance(outside, str):
        return values
    fill = 0.0 if outside is None else finite("outside", numeric("outside", outside))
    return np.where(beyond, fill, values)


def _one_array_for_each_axis(points: PyTree, names: list[str]) -> list[Any]:
    if len(names) == 1 and not (isinstance(points, tuple | list) and len(points) == 1):
        return [points]
    by_name = {name_of(x): x for x in points}
    return [by_name[name] for name in names] if by_name.keys() == set(names) else list(points)


def _coordinate_arrays(points: list[Any], count: int) -> list[np.ndarray]:
    axes = [np.asarray(finite("points", numeric("points", _as_numbers(x)))) for x in points]
    if len(axes) != count or any(x.ndim != 1 or len(x) < 2 for x in axes):
        raise ValueError(
            f"`points` must be {count} flat array(s) of two or more coordinates, one for each "
            f"axis; received {len(axes)}, with shapes {[x.shape for x in axes[:4]]}. Pass the "
            "axes themselves, not a column or a meshgrid."
        )
    if any(len(np.unique(x)) < len(x) for x in axes):
        raise ValueError("`points` holds a coordinate twice. Average or drop the repeats.")
    return axes


def _as_numbers(points: RealsLike) -> PyTree:
    """The columns of a table that was read from a file are text."""
    numbers = as_numbers(points) if hasattr(points, "nlevels") else None
    return points if numbers is None else numbers


def _merge_repeats(x: np.ndarray, values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Average samples at points that differ only by rounding, where a spline would shoot off."""
    gaps = np.diff(x)
    beside = np.maximum(np.r_[0, gaps[:-1]], np.r_[gaps[1:], 0])
    repeats = (gaps < _SAME_POINT * beside) | (gaps < _ROUNDING * np.abs(x[1:]))
    for k in np.flatnonzero(repeats):
        step = np.abs(values.take(k + 1, axis) - values.take(k, axis)).max()
        if step > _CONFLICT * np.abs(values).max():
            raise ValueError(
                f"`points` holds {x[k]:g} twice on axis {axis}, to within {gaps[k]:.1g}, with "
                f"values {step:.3g} apart. A spline cannot jump: average or drop the repeats."
            )
    starts = np.flatnonzero(np.r_[True, ~repeats])
    counts = np.diff(starts, append=len(x))
    shape = [-1 if k == axis else 1 for k in range(values.ndim)]
    return x[starts], np.add.reduceat(values, starts, axis) / counts.reshape(shape)


def _mirror_radii(r: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Continue a radial profile evenly through the origin, if its samples come that close."""
    if r[0] < 0:
        raise ValueError(f"`points` must be radii r ≥ 0 on a radial grid; received {r[0]:g}.")
    if r[0] > 2 * (r[1] - r[0]):
        return r, values
    apart = r > _SAME_POINT * r[1]
    return np.r_[-r[apart][::-1], r], np.r_[values[apart][::-1], values]
