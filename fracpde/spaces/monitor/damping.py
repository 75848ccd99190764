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

from ..._core.arrays import float_dtype, magnitude, namespace
from ..._core.types import Number, Numbers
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
        """The worst of `errors`, for a known field."""
        if not (0 < view.spread < np.inf and (self.speeds.any() or self.diffusivity > 0)):
            return Unresolved(0.0, (0,) * len(view.tensor.shape))
        errors = self.errors(view, duration)
        node = tuple(map(int, np.unravel_index(errors.argmax(), errors.shape)))
        return Unresolved(float(errors[node]), node)

    def errors(self, view: Inspection, duration: Number) -> Numbers:
        """A picture of those of a field which has been carried for so long, over its range."""
        xp, axes = namespace(self, view.u, view.tensor.L, duration), view.tensor
        picture, errors = axes.node_set.picture(view.u), np.zeros(axes.shape)
        is_node = ~np.isnan(axes.node_set.picture(np.zeros(view.u.shape)))
        is_inner = scipy.ndimage.binary_erosion(is_node, iterations=_ROUGH_LAYERS)
        pictures, fastest = (picture, xp.where(is_inner, picture, np.nan)), self.speeds.max()
        spreading = self.diffusivity * xp.where(duration < np.inf, duration, 0.0)
        for axis, (x, _) in enumerate(axes.rules):
            lines, smooth_lines, speeds = (
                xp.moveaxis(y, axis, -1)
                for y in (*pictures, axes.node_set.filled(self.speeds[axis]))
            )
            h = axes.scales()[axis] * np.broadcast_to(np.gradient(x), lines.shape).astype(
                float_dtype()
            )
            cells = xp.minimum(speeds / h * xp.minimum(duration, _LONGEST), len(x) / 2)
            found = limits.PER_DAMPING * _DAMPING * cells * abs(_differences(smooth_lines, 8))
            found += _of_diffusion(smooth_lines, spreading / h**2)
            if self.is_closed:
                shares = speeds / xp.where(fastest > 0, fastest, 1.0)
                found = xp.fmax(found, shares * _of_layers(lines, self.singularity))
            errors = errors + xp.moveaxis(xp.nan_to_num(found), -1, axis)
        return view.share_of(errors)


def _of_diffusion(lines: Numbers, fourier_numbers: Numbers) -> Numbers:
    """That of the three-point formula, given D t/h² at each node."""
    second, fourth = (magnitude(_differences(lines, order)) for order in (2, 4))
    return namespace(lines, fourier_numbers).minimum(fourier_numbers * fourth, second) / 12


def _differences(lines: Numbers, order: int) -> Numbers:
    """Central ones, which are NaN where they would reach past the nodes."""
    return namespace(lines).diff(_padded(lines, order // 2), order)


def _padded(lines: Numbers, count: int) -> Numbers:
    widths = [(0, 0)] * (lines.ndim - 1) + [(count, count)]
    return namespace(lines).pad(lines, widths, constant_values=np.nan)


def _of_layers(lines: Numbers, singularity: float) -> Numbers:
    """The error of u at the ends of lines, where a drift heaps it against a closed wall.

    It goes like the square of a cell's Péclet number, which is the relative step of u there.
    Against jumps of an order σ below 2, u goes like the distance to the power σ - 1, and the error
    like the step itself.
    """
    xp = namespace(lines)
    steps = magnitude(xp.diff(_padded(lines, 1)))
    behind, ahead = steps[..., :-1], steps[..., 1:]
    step = xp.where(xp.isnan(behind) != xp.isnan(ahead), xp.fmax(behind, ahead), 0.0)
    peclet = step / xp.maximum(magnitude(lines), step).clip(min=1e-30)
    return (limits.PER_WALL_LAYER * peclet + singularity) * step
