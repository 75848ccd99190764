"""Comparing a function's nodal values with its values on many more points.

Nodal values cannot show a bump that lies wholly between them, or a wave that they alias.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from ..._core.functions.pointwise import Sampled
from ..._core.threads import one_blas_thread
from ..._core.warnings import current_trial
from ..axes.extension import Extension
from . import limits
from .measures import Unresolved
from .subject import MonitoredGrid

_POINTS_ON_AXIS = 2**14
_POINTS = 2**18
_MOST_POINTS = 2**22
_POINTS_IF_LOOPED = 2**10
_BROAD_MODES = 16  # those that outlast the first moments of diffusion
_FLAT = 0.01  # the share of the range by which the outermost values may differ
_SAME_VALUE = 1e-5  # the relative difference within which two evaluations agree
_SAME_ZERO = 1e-9  # the same near zero, as a share of the largest value
_JUMP = 0.9  # a step that keeps this share of its height on half the distance is a jump
_LEVEL = 1e-10  # u that varies by less than this share of its size is constant


def points_per_axis(grid: MonitoredGrid, f: Sampled) -> int:
    """How many points each axis can afford: fewer if each takes a call of Python."""
    points = _POINTS_IF_LOOPED if f.is_looped else _POINTS
    return min(_POINTS_ON_AXIS, max(4, round(points ** (1 / len(grid.tensor.rules)))))


def is_flat_far_out(
    grid: MonitoredGrid, values: np.ndarray, extent: float, count: Callable[[int], int]
) -> bool:
    """Whether `values` are those of a bump or a front, rather than of a coordinate or a wave.

    That is judged on the outermost `count(n)` of the n points of each axis.
    """
    for axis, n in enumerate(values.shape):
        lines = np.moveaxis(values, axis, 0)
        for end in grid.tensor.symmetry.ends:
            outermost = lines[-count(n) :] if end == -1 else lines[: count(n)]
            if np.abs(outermost - outermost[0]).max() > _FLAT * extent:
                return False
    return True


@dataclasses.dataclass
class Oversampled:
    """A function beside the picture `u` of its nodal values.

    `values` are on evenly spaced points in each cell. `everywhere` holds those and others far out,
    in ascending order, with the index at which each cell `starts` on each axis.
    """

    grid: MonitoredGrid
    u: np.ndarray
    values: np.ndarray
    everywhere: np.ndarray
    starts: list[np.ndarray]
    overflows: bool

    @classmethod
    def of(
        cls, grid: MonitoredGrid, f: Sampled, u: np.ndarray, thorough: bool
    ) -> "Oversampled | None":
        """`None` if the grid is too large, or if `f` is random or not a function of one point."""
        count, u = points_per_axis(grid, f), grid.tensor.node_set.filled(u)
        is_whole = grid.tensor.node_set.whole_cells(u.shape)
        factors = [count // N for N in u.shape]
        if thorough and u.size * 2**u.ndim <= _MOST_POINTS:
            factors = [max(2, factor) for factor in factors]
        if min(factors) < 2 or not np.isfinite(u).all():
            return None
        even, far, shown = [], [], [np.linspace(0, N - 1, 9).round().astype(int) for N in u.shape]
        for k, (x, factor) in enumerate(zip(grid.tensor.nodes(), factors, strict=True)):
            fractions = (np.arange(factor * len(x)) + 0.5) / (factor * len(x))
            lowest = grid.tensor.symmetry.centre_for(x[0])  # a radial axis is looked at down to 0
            points = grid.tensor.points(k, fractions)
            even.append(points.clip(lowest, x[-1]) if grid.outside.reaches_infinity else points)
            far.append(grid.outside.far_points(k, count // 3))
        # A few nodes come along, to see that it gives the same values there again.
        first = [x[i] for x, i in zip(grid.tensor.nodes(), shown, strict=True)]
        found = f.on_product(list(map(np.concatenate, zip(first, even, far, strict=True))))
        if found is None:  # it may be defined only as far as the nodes reach
            far = [x[:0] for x in far]
            found = f.on_product(list(map(np.concatenate, zip(first, even, strict=True))))
        if found is None:
            return None
        again, tried = found[(slice(9),) * u.ndim], np.ix_(*shown)
        if not np.isclose(again, u[tried], _SAME_VALUE, _SAME_ZERO * np.abs(u).max())[
            is_whole[tried]
        ].all():
            return None
        values, cells = found[(slice(9, None),) * u.ndim], []
        for x, beyond, factor in zip(even, far, factors, strict=True):
            cells.append(np.r_[: len(x), np.searchsorted(x, beyond).clip(0, len(x) - 1)] // factor)
        if not is_whole.all():
            values = np.where(is_whole[np.ix_(*cells)], values, u[np.ix_(*cells)])
        overflows = bool(np.isinf(values).any())
        if not (is_finite := np.isfinite(values)).all():
            values = np.where(is_finite, values, u[np.ix_(*cells)])
        everywhere, starts = values, []
        for axis, cell in enumerate(cells):
            everywhere = everywhere.take(np.lexsort((np.r_[even[axis], far[axis]], cell)), axis)
            starts.append(np.searchsorted(np.sort(cell), np.arange(u.shape[axis])))
        values = values[tuple(slice(len(x)) for x in even)]
        return cls(grid, u, values, everywhere, starts, overflows)

    @functools.cached_property
    def extent(self) -> float:
        """Its largest distance from its value on the last node."""
        return np.abs(self.everywhere - self.grid.outside.far_value(self.u)).max()

    @property
    def levels_off(self) -> bool:
        """Whether it is a bump or a front, rather than a coordinate or a wave without end."""
        is_flat = is_flat_far_out(
            self.grid, self.everywhere, self.extent, lambda n: max(3, n // 40)
        )
        return is_flat and not self.overflows

    @property
    def has_jumps(self) -> bool:
        """Whether its steepest step is about as high between neighbours as over twice that way."""
        for axis in range(self.values.ndim):
            lines = np.moveaxis(self.values, axis, 0)
            single, double = (np.abs(lines[k:] - lines[:-k]).max() for k in (1, 2))
            if single > max(_JUMP * double, limits.HIDDEN_FEATURE * self.extent):
                return True
        return False

    def hidden_feature(self) -> Unresolved:
        """The highest feature that the nodes about it give no sign of."""
        worst, values, extent = Unresolved(0.0, (0,) * self.u.ndim), self.everywhere, self.extent
        if not extent > _LEVEL * np.abs(self.u).max():
            return worst
        for part in (np.real, np.imag)[: 1 + np.iscomplexobj(values)]:
            u, high, low = part(self.u), part(values), part(values)
            for axis, starts in enumerate(self.starts):
                high = np.maximum.reduceat(high, starts, axis)
                low = np.minimum.reduceat(low, starts, axis)
            top, bottom = scipy.ndimage.maximum_filter(u, 5), scipy.ndimage.minimum_filter(u, 5)
            beyond = np.maximum(high - top, bottom - low)
            beyond = np.where(
                (beyond > top - bottom) & (beyond > limits.HIDDEN_FEATURE * extent), beyond, 0
            )
            worst = max(worst, _largest(beyond, extent))
        return max(worst, _largest(self._off_the_slope(), extent))

    def _off_the_slope(self) -> np.ndarray:
        """In each cell, the height of a spike that hides within the range of the nodes about it.

        Fourth differences within a cell are smaller than those of the nodes, even at a jump.
        """
        height, bend = np.zeros(self.u.shape), np.zeros(self.u.shape)
        factors = np.floor_divide(self.values.shape, self.u.shape)
        for axis, factor in enumerate(factors):
            bend += _bend(self.u, axis, 1)
            fine = _bend(self.values, axis, max(1, factor // 4))
            for k, N in enumerate(self.u.shape):
                fine = np.maximum.reduceat(fine, factors[k] * np.arange(N), k)
            height = np.maximum(height, fine)
        trial = current_trial()
        harmless = (
            limits.HIDDEN_FEATURE
            if trial is None
            else np.clip(trial.tol, 1e-6, limits.HIDDEN_FEATURE)
        )
        explained = np.maximum(2 * scipy.ndimage.maximum_filter(bend, 5), harmless * self.extent)
        # Cells that a boundary cuts hold their nodal values, which makes steps beside them.
        is_whole = self.grid.tensor.node_set.whole_cells(self.u.shape)
        is_clear = scipy.ndimage.minimum_filter(is_whole, 3)
        return np.where((height > explained) & is_clear, height, 0.0)

    def aliasing_error(self) -> Unresolved:
        """The error of the nodal values in the broad moments, which diffusion does not damp.

        A jump at a wall is no loss, and cosines do not see it. So they have a say too.
        """
        own = tuple(map(self.grid.tensor.extension, range(self.u.ndim)))
        return min(map(self._error_in_moments, {own, (Extension.EVEN,) * len(own)}))

    def _error_in_moments(self, extensions: tuple[Extension, ...]) -> Unresolved:
        grid, worst = self.grid, Unresolved(0.0, (0,) * self.u.ndim)
        level = grid.outside.background(self.u)
        if not np.abs(self.values - level).max() > _LEVEL * np.abs(self.u).max():
            return worst
        true, layout = self.values - level, grid.replace(L=None, origin=(0.0,) * self.u.ndim)
        for far_out in (False, True)[: 1 + grid.outside.reaches_infinity]:
            matrices = (
                _moments(layout, k, n, extensions[k], far_out) for k, n in enumerate(true.shape)
            )
            fine, nodal, back = zip(*matrices, strict=True)
            errors = _along_axes(_along_axes(true, fine) - _along_axes(self.u - level, nodal), back)
            mass = _along_axes(_along_axes(np.abs(true), fine), back)
            worst = max(worst, _largest(np.abs(errors), mass.max()))
        return worst


def _along_axes(u: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    with one_blas_thread(0):  # its other threads would go on spinning, and slow down the solve
        for matrix in matrices:  # each axis goes to the end, so that all come back in their order
            u = np.tensordot(u, matrix, (0, 0))
    return u


def _bend(u: np.ndarray, axis: int, stride: int) -> np.ndarray:
    """The size of the fourth difference, scaled so that a lone spike gives its height."""
    lines = np.moveaxis(u, axis, 0)
    lines = np.pad(lines, [(2 * stride, 2 * stride)] + [(0, 0)] * (u.ndim - 1), "symmetric")
    for _ in range(4):
        lines = lines[stride:] - lines[:-stride]
    return np.moveaxis(np.abs(lines) / 6, 0, axis)


@functools.lru_cache(maxsize=16)
def _moments(
    grid: MonitoredGrid, axis: int, count: int, extension: Extension, far_out: bool
) -> tuple[np.ndarray, ...]:
    """Matrices from `count` even points to moments, from the nodes to them, and back to the nodes.

    The moments are those of the mass, against waves in the uniform variable. So that a front on the
    whole space has them too, the weight fades: from L on or, if `far_out`, near the last nodes.
    """
    (x, w), dim = grid.tensor.rules[axis], grid.tensor.dim // len(grid.tensor.rules)
    fractions, step = (np.arange(count) + 0.5) / count, 1e-3 / count
    at = functools.partial(grid.tensor.unit_points, axis)
    points, lengths = at(fractions), (at(fractions + step) - at(fractions - step)) / 2e-3
    weights = grid.tensor.symmetry.midpoint_weights(points, lengths, dim)
    table = (np.arange(2**14) + 0.5) / 2**14
    at_nodes = np.interp(x, at(table), table)
    waves = functools.partial(extension.waves, min(_BROAD_MODES, max(2, len(x) // 5)))

    def weighted(x: np.ndarray, w: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        fading = np.hypot(1, x / scale) ** (-dim - 1.0)
        return (w * fading)[:, None] * waves(fractions)

    scale = max(1.0, far_out * abs(x).max() / 8) if grid.outside.reaches_infinity else np.inf
    return weighted(points, weights, fractions), weighted(x, w, at_nodes), waves(at_nodes).T


def _largest(errors: np.ndarray, size: float) -> Unresolved:
    node = tuple(map(int, np.unravel_index(errors.argmax(), errors.shape)))
    return Unresolved(float(errors.max() / size) if size > 0 else 0.0, node)
