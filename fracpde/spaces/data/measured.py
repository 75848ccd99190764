"""Measured data on a grid: whether the nodes see it, and which grid would."""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from ..._core.arrays import on_device
from ..._core.functions.pointwise import Sampled
from ..._core.types import RealLike
from ..._core.warnings import note_share, refuse_on_this_grid, warn
from ..axes.extension import Extension
from ..monitor import limits
from ..monitor.checks import can_check, check_sample, show_to_trial
from ..monitor.measures import Inspection
from ..monitor.placement import Box, box_of, fitted
from ..monitor.subject import MonitoredGrid
from .resampling import Samples, read_samples, spline_values

_FEWEST_NODES = 3  # among the samples, on each axis
_LEAST_SEEN = 1e-3  # of the samples' range
#: Samples cover a period if their gap across its end is at most this multiple of their widest.
_WIDEST_GAP = 1.5
_SAME_END = 1e-3  # of their narrowest gap
_LEVEL = 1e-9  # data that varies by less than this share of its size is constant


def resample(grid: MonitoredGrid, points: PyTree, values: PyTree, outside: Any) -> np.ndarray:
    """See `AbstractGrid.resample`."""
    samples = read_samples(grid.axis_names(), points, values)
    is_radial = grid.tensor.symmetry.is_radial
    box, samples = _box_of_samples(samples), _wrapped(grid, samples)
    if can_check():
        show_to_trial(grid, box)
        if not _has_nodes_among(grid, samples, outside):
            _missed(grid, samples, box)
    picture = spline_values(samples, grid.tensor.known_nodes(), is_radial, outside)
    u = grid.tensor.node_set.nodal(picture)
    if not can_check():
        return u

    def spline(*mesh: np.ndarray) -> np.ndarray:
        axes = [
            np.moveaxis(np.asarray(x), k, 0).reshape(x.shape[k], -1)[:, 0]
            for k, x in enumerate(mesh)
        ]
        return spline_values(samples, axes, is_radial, outside)

    if _extent(u) < _LEAST_SEEN * _extent(samples.values):
        _missed(grid, samples, box)
    elif (
        _count_nodes(grid, box) < _FEWEST_NODES
        and (found := Inspection(grid, u).roughness()).share > limits.DATA
    ):
        note_share(grid.shape, found.share)
        message = f"The grid does not resolve `values`: {found.in_words(grid)}."
        warn(f"{message} {_advice(grid, box)}", of_grid=True)
    else:
        check_sample(grid, "values", Sampled(on_device(u), spline, is_looped=False))
    return u


def _wrapped(grid: MonitoredGrid, samples: Samples) -> Samples:
    """Samples that cover one period of a periodic axis, with the periods on either side."""
    axes, values = list(samples.axes), samples.values
    for k, x in enumerate(axes):
        if grid.tensor.extension(k) is not Extension.PERIODIC:
            continue
        period, widest = 2 * float(grid.tensor.scales()[k]), np.diff(x).max()
        # A last sample at the end of the period repeats the first.
        kept = np.flatnonzero(x < x[0] + period - _SAME_END * np.diff(x).min())
        if len(kept) >= len(x) - 1 and x[0] + period - x[kept[-1]] < _WIDEST_GAP * widest:
            axes[k] = np.concatenate([x[kept] + turn * period for turn in (-1, 0, 1)])
            values = values.take(np.tile(kept, 3), k)
    return Samples(axes, values)


def _extent(values: np.ndarray) -> float:
    """The range of the values, or 0 if that is mere rounding."""
    extent = np.abs(values - values.flat[0]).max()
    return extent if extent > _LEVEL * np.abs(values).max() else 0.0


def _box_of_samples(samples: Samples) -> Box:
    """Where the samples vary or, along an axis on which they do not, where they were taken."""
    taken = np.array([[x[0], x[-1]] for x in samples.axes])
    varying = box_of(samples.axes, samples.values)
    return taken if varying is None else np.where(np.isnan(varying), taken, varying)


def _has_nodes_among(grid: MonitoredGrid, samples: Samples, outside: RealLike | None) -> bool:
    """Whether enough nodes lie within the range of the samples, if those say anything at all."""
    beyond = samples.values.flat[0] if isinstance(outside, str) else outside or 0.0
    if np.all(samples.values == beyond):
        return True
    return _count_nodes(grid, np.array([x[[0, -1]] for x in samples.axes])) >= _FEWEST_NODES


def _count_nodes(grid: MonitoredGrid, box: Box) -> int:
    """The fewest nodes that any axis has within a box."""
    axes = zip(grid.tensor.nodes(), box, strict=True)
    return min(int(np.sum((x >= low) & (x <= high))) for x, (low, high) in axes)


def _missed(grid: MonitoredGrid, samples: Samples, box: Box) -> None:
    """Refuse the samples. `converge` can still move a grid that is not a domain to them."""
    ranges = zip(grid.axis_names(), samples.axes, strict=True)
    where = " and ".join(f"{name} = {x[0]:.9g} to {x[-1]:.9g}" for name, x in ranges)
    message = (
        f"The nodes of {grid!r} miss the samples, which run from {where}. {_advice(grid, box)}"
    )
    if not grid.adjustable:
        raise ValueError(message)
    note_share(grid.shape, 1.0)
    refuse_on_this_grid(ValueError(message))


def _advice(grid: MonitoredGrid, box: Box) -> str:
    if not grid.adjustable:
        return "Check their origin and their unit, or choose a domain that fits them."
    better = fitted(grid, [box], grid.adjustable)

    def listed(values: PyTree) -> str:
        text = ", ".join(f"{x:.12g}" for x in values)
        return text if len(values) == 1 else f"({text})"

    centre = f"center={listed(better.tensor.origin)} and " if "center" in grid.adjustable else ""
    return f"A grid with {centre}L={listed(better.tensor.scales())} would fit them."
