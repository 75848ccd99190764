"""Whether nodal values suit the walls. A series converges fast only if their extension is smooth.

A misfit shows in the differences that reach across a wall, which then stand out from all others.
"""

import numpy as np

from .walls import Periodic, Walls

_STANDS_OUT = 4.0
#: A jump across a periodic wall counts from this share of the range of the data.
_JUMP = 1e-2
#: A derivative is off beside a wall by about a per cent, if a fourth difference across the wall is
#: this share of the largest step between nodes.
_KINK = 0.1
_ROUNDING = 1e-9  # of the values


def _across_walls(u: np.ndarray, axis: int, walls: Walls, order: int) -> float:
    """The largest difference of this `order` across a wall, or 0 if it does not stand out."""
    lines = np.moveaxis(u, axis, -1)
    if lines.shape[-1] < 2 * order:
        return 0.0
    ends = np.concatenate([lines[..., :order], lines[..., -order:]], axis=-1)
    around = walls.extension.doubled(ends)
    across = max(
        np.abs(np.diff(np.roll(around, shift, -1)[..., : 2 * order], order)).max()
        for shift in (order, -order)
    )
    within = np.abs(np.diff(lines, order)).max()
    return float(across) if across > _STANDS_OUT * within + _ROUNDING * np.abs(u).max() else 0.0


def jump_across_period(u: np.ndarray, axis: int) -> float:
    """Over the range of `u`, its jump from the end of an axis to the start, if that counts."""
    if not (jump := _across_walls(u, axis, Periodic(), 3) / 2):
        return 0.0
    share = jump / np.abs(u - u.flat[np.abs(u - u.mean()).argmax()]).max()
    return share if share > _JUMP else 0.0


def spoils_derivative(u: np.ndarray, axis: int, walls: Walls) -> bool:
    """Whether the derivative of the series of `u` is far from its own, beside these walls."""
    return _across_walls(u, axis, walls, 4) > _KINK * np.abs(np.diff(u, axis=axis)).max()
