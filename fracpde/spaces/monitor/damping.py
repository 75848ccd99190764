"""The errors of finite differences in a domain. They are smooth, so the finest modes hide them.

The upwind flux differs from the central one by an eighth difference of u over 280. That is the
damping for each cell that u is carried across. Each mode is damped in proportion to itself, so the
error of a whole run is that difference of the last u, times the number of cells.

In the same way, the three-point formula for -D Δ is off by D/(12 h²) times a fourth difference of
u. Once a mode has relaxed, that adds up no further than to a twelfth of its second difference.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from . import limits
from .measures import Inspection, Unresolved

_DAMPING = 1 / 280
_ROUGH_LAYERS = 3  # of nodes by the boundary, whose roughness is made there and not carried
_LONGEST = 1e20  # a duration that stands for that of a steady state


class Carried(NamedTuple):
    """The drifts of a field, and its local diffusion."""

    speeds: Any  # as (axis, node)
    is_closed: bool  # whether the walls hold what they carry
    #: If so, the error at a wall for each unit of u's step there, where u is singular.
    singularity: Any
    diffusivity: Any  # of the terms with s = 1

    def error(self, view: Inspection, duration: float) -> Unresolved:
        """That of a field which has been carried for so long, as a share of its range."""
        axes, errors = view.tensor, np.zeros(view.tensor.shape)
        if not (0 < view.spread < np.inf and (self.speeds.any() or self.diffusivity > 0)):
            return Unresolved(0.0, (0,) * errors.ndim)
        picture = axes.node_set.picture(view.u)
        is_inner = scipy.ndimage.binary_erosion(~np.isnan(picture), iterations=_ROUGH_LAYERS)
        pictures = picture, np.where(is_inner, picture, np.nan)
        for axis, (x, _) in enumerate(axes.rules):
            lines, smooth_lines, speeds = (
                np.moveaxis(y, axis, -1)
                for y in (*pictures, axes.node_set.filled(self.speeds[axis]))
            )
            h = axes.scales()[axis] * np.gradient(x)
            cells = np.minimum(speeds / h * min(duration, _LONGEST), len(x) / 2)
            found = limits.PER_DAMPING * _DAMPING * cells * np.abs(_differences(smooth_lines, 8))
            if self.diffusivity > 0 and duration < np.inf:
                found += _of_diffusion(smooth_lines, self.diffusivity * duration / h**2)
            if self.is_closed and self.speeds.any():
                found = np.fmax(
                    found, speeds / self.speeds.max() * _of_layers(lines, self.singularity)
                )
            errors += np.moveaxis(np.nan_to_num(found), -1, axis)
        node = tuple(map(int, np.unravel_index(errors.argmax(), errors.shape)))
        return Unresolved(float(errors[node] / view.spread), node)


def _of_diffusion(lines: np.ndarray, fourier_numbers: np.ndarray) -> np.ndarray:
    """That of the three-point formula, given D t/h² at each node."""
    second, fourth = (np.abs(_differences(lines, order)) for order in (2, 4))
    return np.minimum(fourier_numbers * fourth, second) / 12


def _differences(lines: np.ndarray, order: int) -> np.ndarray:
    """Central ones, which are NaN where they would reach past the nodes."""
    return np.diff(_padded(lines, order // 2), order)


def _padded(lines: np.ndarray, count: int) -> np.ndarray:
    widths = [(0, 0)] * (lines.ndim - 1) + [(count, count)]
    return np.pad(lines, widths, constant_values=np.nan)


def _of_layers(lines: np.ndarray, singularity: float) -> np.ndarray:
    """The error of u at the ends of lines, where a drift heaps it against a closed wall.

    It goes like the square of a cell's Péclet number, which is the relative step of u there.
    Against jumps of an order σ below 2, u goes like the distance to the power σ - 1, and the error
    like the step itself.
    """
    steps = np.abs(np.diff(_padded(lines, 1)))
    behind, ahead = steps[..., :-1], steps[..., 1:]
    step = np.where(np.isnan(behind) != np.isnan(ahead), np.fmax(behind, ahead), 0.0)
    peclet = step / np.maximum(np.abs(lines), step).clip(min=1e-30)
    return (limits.PER_WALL_LAYER * peclet + singularity) * step
