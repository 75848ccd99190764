"""How much of a function a grid fails to resolve. The shares can be traced too.

A resolved function has a Fourier series, in the grid's uniform variable, that has died out before
the finest third of the modes, and it has levelled off before the outermost nodes.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import is_traced, magnitude, max_norm, namespace
from ..._core.types import Number, Numbers
from ..axes.extension import Extension
from . import limits
from .subject import MonitoredGrid

_LINES = 12  # along each axis of a large grid, so that the check costs little beside a transform
_ROUNDING = 1e-9  # of the value at infinity, relative to itself
_DIGITS = 0.6  # the share of its digits within which u is constant
_HEAP = 0.1  # outermost values above this share of the peak are data, and no heap


class Unresolved(NamedTuple):
    """The share of a function's range that is in doubt, and where in a picture that is worst."""

    share: float
    node: tuple[int, ...]
    at_edge: bool = False

    def is_far_out(self, grid: MonitoredGrid) -> bool:
        """Whether a larger scale is the cure, rather than a smaller one."""
        distances = (abs(x[i]) for (x, _), i in zip(grid.tensor.rules, self.node, strict=True))
        is_far = self.at_edge or max(distances) > grid.tensor.thins_out_at
        return "L" in grid.adjustable and is_far

    def place(self, grid: MonitoredGrid) -> str:
        """Where it is, in words."""
        if self.at_edge:
            return "across the outermost nodes"
        named = zip(grid.axis_names(), grid.tensor.nodes(), self.node, strict=True)
        return "near " + ", ".join(f"{name} = {x[i]:.3g}" for name, x, i in named)

    def remedy(self, grid: MonitoredGrid) -> str:
        """What to change about the grid."""
        if (demand := grid.outside.demand_near(self.node)) is not None:
            return f"{demand} If that is so, raise N"
        if "L" not in grid.adjustable:
            return "Raise N"
        if not self.is_far_out(grid):
            return "Raise N or lower L"
        may_be_off_centre = "center" in grid.adjustable and not self.at_edge
        return "Raise L and N, move `center`" if may_be_off_centre else "Raise L and N"

    def in_words(self, grid: MonitoredGrid) -> str:
        """Its size and its place."""
        percent = float(f"{100 * min(self.share, 1):.2g}")
        return f"about {percent:g}% of its range is in doubt, {self.place(grid)}"


class Inspection:
    """Nodal values, with what every measure of them needs worked out once."""

    def __init__(self, grid: MonitoredGrid, u: Numbers):
        self.grid, self.u, self.outside, self.xp = grid, u, grid.outside, namespace(u)
        self.last, self.tensor = self.outside.far_value(u), self.outside.axes
        picture = self.tensor.node_set.filled(magnitude(u - self.last))
        self.peak, spread = self.xp.unravel_index(picture.argmax(), picture.shape), picture.max()
        is_seen = spread > np.finfo(u.dtype).eps ** _DIGITS * magnitude(self.last)
        #: The largest distance of u from its value at infinity, or 0 if that is mere rounding.
        self.spread = self.xp.where(is_seen, spread, 0.0)[()]

    def share_of(self, error: Numbers) -> Numbers:
        """An error over the range of u, or 0 if that is 0 or infinite."""
        has_range = (self.spread > 0) & (self.spread < np.inf)
        return self.xp.where(has_range, error, 0.0) / self.xp.where(has_range, self.spread, 1.0)

    def roughness(self, at_walls: bool = True) -> Unresolved:
        """The worst of `along_axes`, for a known u."""
        worst = Unresolved(0.0, (0,) * len(self.peak))
        if not 0 < self.spread < np.inf:
            return worst
        found = (
            Unresolved(float(x), tuple(map(int, node))) for x, node in self.along_axes(at_walls)
        )
        return max(worst, *found)

    def along_axes(self, at_walls: bool = True) -> Iterator[tuple[Numbers, list[Numbers]]]:
        """The largest value of the finest third of the modes, over the range of u, and its node.

        The error lies in the modes beyond those. So where the finest sixth is less than a third of
        that, and the series is dying out fast, the share falls with the square of their ratio.

        A jump `at_walls` lies exactly between two cells. So in known data that is about to be
        smoothed it does no harm, and may be left out.
        """
        xp, u = self.xp, self.tensor.on_uniform_points(self.u)
        each = max(2, round(_LINES ** (1 / max(u.ndim - 1, 1))))
        for axis in range(u.ndim):
            # Lines of nodes along this axis, evenly spread, with one through the peak.
            lines, chosen = u, []
            for k, (n, peak) in enumerate(zip(u.shape, self.peak, strict=True)):
                stride = 1 if k == axis else -(-n // each)
                indices = np.arange(0, n, stride) + (0 if k == axis else peak % stride)
                chosen.append(xp.where(indices < n, indices, peak))
                lines = lines if k == axis else lines.take(chosen[-1], k)
            size, found = self._finest(lines, axis, own := self.tensor.extension(axis))
            if not at_walls and own is not Extension.EVEN:  # cosines do not see such a jump
                size, found = min((size, found), self._finest(lines, axis, Extension.EVEN))
            yield self.share_of(size), [x[i] for x, i in zip(chosen, found, strict=True)]

    def _finest(self, lines: Numbers, axis: int, extension: Extension) -> tuple[Numbers, Any]:
        """The size of the finest modes of `lines` along one axis, and where they are largest."""
        xp, modes = self.xp, self.tensor.node_set.finest_modes(lines.swapaxes(axis, -1), extension)
        fine, finest = magnitude(modes).swapaxes(axis + 1, -1)
        third, sixth = fine.max(), finest.max()
        size = xp.minimum(third, 9 * sixth * (sixth / xp.where(third > 0, third, 1.0)))
        return size, xp.unravel_index(fine.argmax(), fine.shape)

    def is_spike(self) -> Numbers:
        """Whether most of u lies on the nodes about one point."""
        heights, count = magnitude(self.u - self.last).ravel(), 2 ** len(self.peak)
        if is_traced(heights):
            tallest: Numbers = lax.top_k(jnp.asarray(heights), count)[0]
        else:
            tallest = np.partition(heights, -count)[-count:]
        return tallest.sum() > limits.SPIKE * heights.sum()

    def edge(self, at_infinity: Number | None = None, feeds_back: bool = False) -> Unresolved:
        """`at_edge`, for a known u."""
        share = float(self.at_edge(at_infinity, feeds_back))
        return Unresolved(share, (0,) * len(self.peak), self.outside.reaches_infinity)

    def at_edge(self, at_infinity: Any, feeds_back: bool) -> Number:
        """The error that may come of u not having levelled off by the outermost nodes.

        It is a share of the change of u over the outer two thirds of the grid's reach, which is
        larger if a source or a drift `feeds_back` what happens there; or a share of the distance of
        u on the last node from its true value `at_infinity`, by default its `background`.
        """
        xp = namespace(self.u, at_infinity)
        if not (faces := list(self.outside.faces(self.u))):
            return 0.0
        change = xp.array([max_norm(face.outermost - face.inner) for face in faces]).max()
        factor = limits.PER_OUTER_CHANGE_WITH_FEEDBACK if feeds_back else limits.PER_OUTER_CHANGE
        if at_infinity is None:
            at_infinity = self.outside.background(self.u)
        risen = abs(self.last - at_infinity)
        has_risen = (risen > _ROUNDING * abs(at_infinity)) & (risen < np.inf)
        rise = xp.where(has_risen, risen, 0.0) / xp.where(has_risen, self.spread + risen, 1.0)
        return xp.maximum(factor * self.share_of(change), limits.PER_RISE * rise)

    def unresolved(self, at_infinity: Number | None = None) -> Unresolved:
        """The larger of `roughness` and `edge`."""
        return max(self.roughness(), self.edge(at_infinity))


def heaped_mass(grid: MonitoredGrid, u: Numbers) -> Number:
    """The share of the mass by which the outermost nodes exceed their neighbours.

    A tail heavier than r^(-n-1) runs past the last node, and piles up there.
    """
    if not (faces := list(grid.outside.faces(u))):
        return 0.0
    masses, heap = grid.host_weights() * magnitude(u), 0.0
    xp = namespace(masses)
    for axis in range(u.ndim):
        along = xp.moveaxis(masses, axis, 0).reshape(u.shape[axis], -1).sum(axis=1)
        excess = {-1: along[-1] - along[-2], 0: along[0] - along[1]}
        heap += sum(xp.maximum(excess[end], 0) for end in grid.tensor.symmetry.ends)
    # A front, or a bump on a constant, has no mass to speak of.
    decays = xp.array([max_norm(face.outermost) for face in faces]).max() < _HEAP * max_norm(u)
    return xp.where(decays, heap, 0.0) / xp.where(decays, masses.sum(), 1.0)
