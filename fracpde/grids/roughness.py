"""How much of a function a grid fails to hold. All of it runs on the host.

A resolved function has a cosine series, in the grid's uniform variable, that has died out before
the finest third of the modes, and it has levelled off before the outermost nodes.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.fft

from .._arrays import Numbers, namespace

if TYPE_CHECKING:
    from .base import AbstractGrid

#: Above this share, a result may be off by 3%. benchmarks/resolution.py measures how well it does.
LIMIT = 1e-2
#: The same for data that is about to be smoothed: a spike this sharp has lost 3% of its mass.
DATA_LIMIT = 0.22
#: Above this share of the mass heaped on the outermost nodes, a drift brings back a wrong amount.
HEAP_LIMIT = 2e-3
#: The fractions of its time at which a wave is looked at, unevenly so that no period fits them.
ALONG_THE_WAY = (np.arange(1, 13) / 13) ** 1.3

# Fitted to the errors of the problems in benchmarks/resolution.py.
_PER_CHANGE = {False: 0.06, True: 0.4}
_PER_RISE = 0.45
_LINES = 24  # along each axis of a large grid, so that the check costs little beside a transform
_BY_MATRIX = 128


class Loss(NamedTuple):
    """The share of a function's range that is in doubt, and the node where that is worst."""

    share: float
    node: tuple[int, ...]
    at_edge: bool = False

    def is_far_out(self, grid: "AbstractGrid") -> bool:
        """Whether a larger scale is the cure, rather than a smaller one."""
        distances = (abs(x[i]) for (x, _), i in zip(grid.unit_rules(), self.node, strict=True))
        return not grid.bounded and (self.at_edge or max(distances) > 1)

    def place(self, grid: "AbstractGrid") -> str:
        """Where it is, in words."""
        if self.at_edge:
            return "across the outermost nodes"
        named = zip(grid.axis_names(), grid.nodes(), self.node, strict=True)
        return "near " + ", ".join(f"{name} = {x[i]:.3g}" for name, x, i in named)

    def remedy(self, grid: "AbstractGrid") -> str:
        """What to change about the grid."""
        if grid.bounded:
            return "Raise N"
        if not self.is_far_out(grid):
            return "Raise N or lower L"
        return "Raise L and N" + (", move `center`" if grid.mirrored and not self.at_edge else "")

    def sentence(self, grid: "AbstractGrid") -> str:
        """The size and the place of the doubt."""
        percent = float(f"{100 * min(self.share, 1):.2g}")
        return f"about {percent:g}% of its range is in doubt, {self.place(grid)}"


def spread_of(grid: "AbstractGrid", u: np.ndarray) -> float:
    """The largest distance of `u` from its value at infinity, or 0 if that is mere rounding."""
    spread = np.abs(u - grid.at_infinity(u)).max()
    return float(spread) if spread > np.finfo(u.dtype).eps ** 0.6 * np.abs(u).max() else 0.0


def background(grid: "AbstractGrid", f: Numbers) -> Numbers:
    """The constant at which `f` levels off, or 0 if its last value is only a tail."""
    outer, inner = (abs(face).max() for face in next(grid.outer_faces(f)))
    levels_off = (outer > 0.9 * inner) & (outer > 1e-12 * abs(f).max())
    return namespace(f).where(levels_off, grid.at_infinity(f), 0)


def loss(grid: "AbstractGrid", u: np.ndarray, at_infinity: Any = None) -> Loss:
    """The larger of `roughness` and `edge`."""
    return max(roughness(grid, u), edge(grid, u, at_infinity))


def roughness(grid: "AbstractGrid", u: np.ndarray) -> Loss:
    """The largest value of the finest third of the modes along any axis, over the range of `u`.

    The error lies in the modes beyond those. So where the finest sixth is less than a third of the
    finest third, and the series is dying out fast, the share falls with the square of that ratio.
    """
    worst = Loss(0.0, (0,) * u.ndim)
    peak = np.unravel_index(np.abs(u - grid.at_infinity(u)).argmax(), u.shape)
    if not (spread := spread_of(grid, u)) or not np.isfinite(spread):
        return worst
    u, each = grid.on_uniform_points(u), max(2, round(_LINES ** (1 / max(u.ndim - 1, 1))))
    for axis, N in enumerate(u.shape):
        # Lines of nodes along this axis, evenly spread, with one through the peak.
        strides = [1 if k == axis else -(-n // each) for k, n in enumerate(u.shape)]
        lines = tuple(slice(i % step, None, step) for i, step in zip(peak, strides, strict=True))
        fine, finest = map(np.abs, _finest_modes(np.moveaxis(u[lines], axis, -1), N))
        size = min(fine.max(), 9 * finest.max() * (finest.max() / (fine.max() or 1.0)))
        *others, along = np.unravel_index(fine.argmax(), fine.shape)
        found = [*others[:axis], along, *others[axis:]]
        node = tuple(int(line.start + line.step * i) for line, i in zip(lines, found, strict=True))
        worst = max(worst, Loss(float(size) / spread, node))
    return worst


def _finest_modes(lines: np.ndarray, N: int) -> Any:
    """The finest third of the modes of each line, and the finest sixth."""
    if N <= _BY_MATRIX:
        return np.split(lines @ _filters(N), 2, axis=-1)
    modes = scipy.fft.dct(lines)
    return [scipy.fft.idct(modes * (np.arange(N) >= k * N // 6)) for k in (4, 5)]


@functools.cache
def _filters(N: int) -> np.ndarray:
    modes = scipy.fft.dct(np.eye(N), norm="ortho")
    return np.hstack([modes[:, k * N // 6 :] @ modes[:, k * N // 6 :].T for k in (4, 5)])


def edge(
    grid: "AbstractGrid", u: np.ndarray, at_infinity: Any = None, feeds_back: bool = False
) -> Loss:
    """The doubt that comes of `u` not having levelled off by the outermost nodes.

    It is a share of the change of `u` over the outer two thirds of the grid's reach, which is
    larger if a source or a drift `feeds_back` what happens there; or a share of the distance of
    `u` on the last node from its true value `at_infinity`, by default its `background`.
    """
    node = (0,) * u.ndim
    if grid.bounded:
        return Loss(0.0, node)
    spread = spread_of(grid, u)
    change = max(np.abs(outer - inner).max() for outer, inner in grid.outer_faces(u))
    share = _PER_CHANGE[feeds_back] * change / spread if spread else 0.0
    level = background(grid, u) if at_infinity is None else at_infinity
    if (risen := abs(grid.at_infinity(u) - level)) > 1e-9 * abs(level):
        share = max(share, _PER_RISE * risen / (spread + risen))
    return Loss(float(share) if np.isfinite(share) else 0.0, node, True)


def heaped(grid: "AbstractGrid", u: np.ndarray) -> float:
    """The share of the mass by which the outermost nodes exceed their neighbours.

    A tail heavier than r^(-n-1) runs past the last node, and piles up there.
    """
    masses = grid.volumes() * np.abs(u)
    if grid.bounded or not masses.any() or spread_of(grid, u) < 0.9 * np.abs(u).max():
        return 0.0
    heap = 0.0
    for axis in range(u.ndim):
        along = np.moveaxis(masses, axis, 0).reshape(u.shape[axis], -1).sum(axis=1)
        heap += max(along[-1] - along[-2], 0) + grid.mirrored * max(along[0] - along[1], 0)
    return float(heap / masses.sum())
