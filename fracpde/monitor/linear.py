"""The checks of what an operator, its resolvent and its exponential have made of a function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._runtime.warnings import note_share
from . import limits
from .checks import check_inspected, check_values, warn_unresolved
from .measures import Inspection
from .subject import MonitoredGrid


def check_resolvent(
    grid: MonitoredGrid, f: np.ndarray, u: np.ndarray, on_constants: Any, has_far_field: bool
) -> None:
    """Check the u with shift·u + op(u) = f. `on_constants` is the shift plus the symbol at 0."""
    data, background = Inspection(grid, f), grid.outside.background(f)
    if not check_inspected(data, "`f`", limits.DATA / 2, edges=False):
        return
    if (found := data.edge(feeds_back=True)).share > limits.RESULT / 2:
        warn_unresolved(grid, "`f`", found)
        return
    if not has_far_field:
        check_values(grid, "the resolvent", u, at_infinity=background / on_constants)
        return
    # A far field that is put in by hand is right at the nodes. Well beyond f it need not be smooth.
    found = Inspection(grid, u).roughness()
    distances = np.abs(np.broadcast_arrays(*grid.tensor.unit_coordinates())).max(axis=0)
    height = np.abs(f - background)
    width = distances[height >= 1e-2 * height.max()].max()
    if distances[found.node] < 8 * width:
        note_share(grid.shape, found.share)
        if found.share > limits.RESULT / 2:
            warn_unresolved(grid, "the resolvent", found)


def check_propagation(
    grid: MonitoredGrid,
    u: np.ndarray,
    t: Any,
    result: np.ndarray,
    on_constants: Any,
    wave_at: Callable[[Any], np.ndarray] | None,
) -> None:
    """Check exp(-t op) u, where `on_constants` is the symbol at 0.

    A wave can leave the grid and seem to return. So if it has moved far, `wave_at` is asked for it
    at times along its way.
    """
    data = Inspection(grid, u)
    roughness = data.roughness()
    if wave_at is None and roughness.share > limits.DATA:
        warn_unresolved(grid, "`u`", roughness)
        return
    if wave_at is not None and np.abs(result - u).max() > 0.3 * data.spread:
        for time in t * limits.ALONG_THE_WAY.astype(t.real.dtype):
            found = Inspection(grid, wave_at(time)).unresolved()
            if found.share > max(limits.BETWEEN_OUTPUTS, limits.GROWTH * roughness.share):
                note_share(grid.shape, found.share)
                warn_unresolved(grid, f"the solution by t = {time:.3g}", found)
                return
    level = np.exp(-t * on_constants) * grid.outside.background(u)
    check_values(grid, f"the solution at t = {t:.3g}", result, at_infinity=level)
