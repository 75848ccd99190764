"""Refusing data that grows too fast at infinity for an operator to act on it."""

from typing import Any

import numpy as np

from ..._core.functions.pointwise import Sampled
from ..._core.warnings import current_trial
from .subject import MonitoredGrid

#: For an operator whose kernel is not known. No grid can follow a higher power anyway.
_HIGHEST_POWER = 6.0
_AS_FAST = 0.999  # the share of the critical growth that counts as reaching it
_BOUNDED = 1.1  # the factor by which a bounded function may still rise far out


def check_growth(
    grid: MonitoredGrid, name: str, u: np.ndarray, power: Any, f: Sampled | None = None
) -> None:
    """Refuse known values `u` that grow like r^`power`, or faster.

    They may be only the flank of a bump beyond the last node. The function `f` that they were
    sampled from shows that. Without it, `converge` is left to look for the bump.
    """
    if f is None and current_trial() is not None:
        return
    power = _HIGHEST_POWER if power is None else min(float(power), _HIGHEST_POWER)
    heights = np.abs(u)
    peak = np.unravel_index(heights.argmax(), u.shape)
    for axis, (x, _) in enumerate(grid.tensor.rules):
        if peak[axis] not in [end % len(x) for end in grid.tensor.symmetry.ends]:
            continue
        line = heights[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        if _outgrows(x, line, peak[axis], power) and _goes_on(grid, f, peak, axis, heights.max()):
            raise ValueError(
                f"`{name}` grows towards infinity at least like r^{power:.3g}, and reaches "
                f"{heights.max():.3g} on the last node. The operator's integral over the whole "
                "space does not exist for such data. Subtract what grows (price a put, and get the "
                "call by parity), cut it off far away, or use a bounded grid. If it is the flank "
                "of a bump, move `center` there or raise L."
            )


def _outgrows(x: np.ndarray, heights: np.ndarray, end: int, power: float) -> bool:
    """Whether it gains that power over each of the last two thirds of the distance."""
    nodes = [end, *(int(np.abs(x - x[end] / k).argmin()) for k in (3, 9))]
    if len(set(nodes)) < 3 or not (x[nodes] * x[end] > 0).all():
        return False
    gains, (outer, middle, inner) = (x[nodes[:-1]] / x[nodes[1:]]) ** power, heights[nodes]
    return bool(outer > _AS_FAST * gains[0] * middle and middle > _AS_FAST * gains[1] * inner)


def _goes_on(grid: MonitoredGrid, f: Sampled | None, peak: Any, axis: int, height: float) -> bool:
    if f is None:
        return True
    points = [x[[i]] for x, i in zip(grid.tensor.known_nodes(), peak, strict=True)]
    centre = grid.tensor.origin[axis]
    points[axis] = centre + (points[axis] - centre) * np.array([1e6, 1e9])
    far = f.on_product(points)
    return far is None or not (
        np.abs(far.flat[1]) <= _BOUNDED * max(height, np.abs(far.flat[0])) < np.inf
    )
