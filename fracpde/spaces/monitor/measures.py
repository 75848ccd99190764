"""How much of a function a grid fails to resolve. All of it runs on the host.

A resolved function has a cosine series, in the grid's uniform variable, that has died out before
the finest third of the modes, and it has levelled off before the outermost nodes.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.types import Number
from . import limits
from .subject import MonitoredGrid

_LINES = 12  # along each axis of a large grid, so that the check costs little beside a transform
_ROUNDING = 1e-9  # of the value at infinity, relative to itself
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

    def __init__(self, grid: MonitoredGrid, u: np.ndarray):
        self.grid, self.u, self.outside = grid, u, grid.outside
        self.last = self.outside.far_value(u)
        distances = np.abs(u - self.last if self.last else u)
        self.tensor = self.outside.axes
        picture = self.tensor.node_set.filled(distances)
        self.peak = np.unravel_index(picture.argmax(), picture.shape)
        spread = float(picture[self.peak])
        #: The largest distance of u from its value at infinity, or 0 if that is mere rounding.
        self.spread = spread if spread > np.finfo(u.dtype).eps ** 0.6 * abs(self.last) else 0.0

    def roughness(self) -> Unresolved:
        """The largest value of the finest third of the modes along any axis, over the range of u.

        The error lies in the modes beyond those. So where the finest sixth is less than a third of
        that, and the series is dying out fast, the share falls with the square of their ratio.
        """
        worst = Unresolved(0.0, (0,) * len(self.peak))
        if not 0 < self.spread < np.inf:
            return worst
        u = self.tensor.on_uniform_points(self.u)
        each = max(2, round(_LINES ** (1 / max(u.ndim - 1, 1))))
        for axis in range(u.ndim):
            # Lines of nodes along this axis, evenly spread, with one through the peak.
            strides = [1 if k == axis else -(-n // each) for k, n in enumerate(u.shape)]
            lines = tuple(slice(i % n, None, n) for i, n in zip(self.peak, strides, strict=True))
            modes = self.tensor.node_set.finest_modes(u[lines].swapaxes(axis, -1))
            fine, finest = np.abs(modes).swapaxes(axis + 1, -1)
            found = np.unravel_index(fine.argmax(), fine.shape)
            third, sixth = float(fine[found]), float(finest.max())
            node = tuple(int(x.start + x.step * i) for x, i in zip(lines, found, strict=True))
            size = min(third, 9 * sixth * (sixth / (third or 1.0)))
            worst = max(worst, Unresolved(size / self.spread, node))
        return worst

    def is_spike(self) -> bool:
        """Whether most of u lies on the nodes about one point."""
        heights, count = np.abs(self.u - self.last).ravel(), 2 ** len(self.peak)
        return bool(np.partition(heights, -count)[-count:].sum() > limits.SPIKE * heights.sum())

    def edge(self, at_infinity: Any = None, feeds_back: bool = False) -> Unresolved:
        """The error that may come of u not having levelled off by the outermost nodes.

        It is a share of the change of u over the outer two thirds of the grid's reach, which is
        larger if a source or a drift `feeds_back` what happens there; or a share of the distance of
        u on the last node from its true value `at_infinity`, by default its `background`.
        """
        node, spread = (0,) * len(self.peak), self.spread
        if not (faces := list(self.outside.faces(self.u))):
            return Unresolved(0.0, node)
        change = max(np.abs(face.outermost - face.inner).max() for face in faces)
        factor = limits.PER_OUTER_CHANGE_WITH_FEEDBACK if feeds_back else limits.PER_OUTER_CHANGE
        share = factor * change / spread if spread else 0.0
        if at_infinity is None:
            at_infinity = self.outside.background(self.u)
        if (risen := abs(self.last - at_infinity)) > _ROUNDING * abs(at_infinity):
            share = max(share, limits.PER_RISE * risen / (spread + risen))
        return Unresolved(float(share) if np.isfinite(share) else 0.0, node, True)

    def unresolved(self, at_infinity: Number | None = None) -> Unresolved:
        """The larger of `roughness` and `edge`."""
        return max(self.roughness(), self.edge(at_infinity))


def heaped_mass(grid: MonitoredGrid, u: np.ndarray) -> float:
    """The share of the mass by which the outermost nodes exceed their neighbours.

    A tail heavier than r^(-n-1) runs past the last node, and piles up there.
    """
    masses = grid.host_weights() * np.abs(u)
    outermost = [np.abs(face.outermost).max() for face in grid.outside.faces(u)]
    # A front, or a bump on a constant, has no mass to speak of.
    if not outermost or not max(outermost) < _HEAP * np.abs(u).max():
        return 0.0
    heap = 0.0
    for axis in range(u.ndim):
        along = np.moveaxis(masses, axis, 0).reshape(u.shape[axis], -1).sum(axis=1)
        excess = {-1: along[-1] - along[-2], 0: along[0] - along[1]}
        heap += sum(max(excess[end], 0) for end in grid.tensor.symmetry.ends)
    return float(heap / masses.sum())
