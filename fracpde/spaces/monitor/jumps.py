"""Jumps between neighbouring nodes. Nodal values leave the place of each in doubt by half a cell.

Doubling N often leaves that error as it is, so no difference between grids is sure to show it.
"""

import numpy as np

from .subject import MonitoredGrid

_JUMP = 10.0  # times the steps on either side of it
_LEAST = 1e-6  # of the values beside it


def moved_jumps(grid: MonitoredGrid, u: np.ndarray, outwards: bool = False) -> np.ndarray:
    """The change of `u` when each jump moves by a whole cell: down each axis, or else `outwards`,
    which is towards its higher side.

    A jump with a value in between is taken to be given by cell averages. One on the middle of an
    axis is taken to lie there.
    """
    tensor = grid.tensor
    picture = tensor.node_set.filled(u)
    change = np.zeros_like(picture)
    for axis in range(picture.ndim):
        lines, changes = np.moveaxis(picture, axis, 0), np.moveaxis(change, axis, 0)
        steps = np.diff(lines, axis=0)
        padded = np.pad(steps, [(3, 3)] + [(0, 0)] * (picture.ndim - 1), "reflect")
        is_jump = abs(steps) > _LEAST * abs(lines[1:]) + 1e-9 * np.median(abs(u))
        for side in (1, -1):
            first, second, third = (np.roll(padded, side * k, axis=0)[3:-3] for k in (1, 2, 3))
            is_on_slope = abs(first - second) <= 4 * abs(second - third) + _LEAST * abs(steps)
            is_jump &= is_on_slope & (abs(steps) > _JUMP * abs(first))
        if tensor.symmetry.has_mirror_images and len(steps) % 2:
            is_jump[len(steps) // 2] = False
        is_up = is_jump & outwards & (steps.real > 0)
        changes[:-1] = np.where(is_jump & ~is_up, steps, changes[:-1])
        changes[1:] = np.where(is_up, -steps, changes[1:])
    return tensor.node_set.nodal(change)
