"""Comparing a function's nodal values with its values on many more points.

Nodal values cannot show a bump that lies wholly between them, or a wave that they alias.
"""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.fft
import scipy.ndimage

from .._functions import evaluate_plainly
from .roughness import Loss

if TYPE_CHECKING:
    from .base import AbstractGrid

_POINTS_ON_AXIS = 2**15
_POINTS = 2**18
_MOST_POINTS = 2**22
_BROAD_MODES = 24  # those that outlast the first moments of diffusion
_UNSEEN = 0.03  # of the range: a lower feature does no harm


def points_per_axis(count: int) -> int:
    """How many points each of `count` axes can afford."""
    return min(_POINTS_ON_AXIS, round(_POINTS ** (1 / count)))


def on_product(f: Callable[..., Any], axes: list[np.ndarray]) -> np.ndarray | None:
    """`f` on a product of axes, with NaN where it is not finite; `None` if it cannot be had."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)
            values = np.asarray(evaluate_plainly("f", f, *np.meshgrid(*axes, indexing="ij")))
    except Exception:  # it was promised only the nodes, and may hold arrays of their shape
        return None
    return np.where(np.isfinite(values), values, np.nan)


class Oversampled:
    """A function on `factor` evenly spaced points in each cell, beside its nodal values `u`."""

    def __init__(self, grid: "AbstractGrid", u: np.ndarray, values: np.ndarray):
        self.grid, self.u, self.values = grid, u, values
        self.extent = np.abs(values - grid.at_infinity(u)).max()

    @classmethod
    def of(
        cls, grid: "AbstractGrid", f: Callable[..., Any], u: np.ndarray, thorough: bool
    ) -> "Oversampled | None":
        """`None` if the grid is too large, or if `f` is random or not a function of one point."""
        factors = [points_per_axis(u.ndim) // N for N in u.shape]
        if thorough and u.size * 2**u.ndim <= _MOST_POINTS:
            factors = [max(2, factor) for factor in factors]
        if min(factors) < 2 or not np.isfinite(u).all():
            return None
        axes, shown = [], []
        for k, (x, factor) in enumerate(zip(grid.nodes(), factors, strict=True)):
            fractions = (np.arange(factor * len(x)) + 0.5) / (factor * len(x))
            points = grid.origin[k] + grid.scales()[k] * grid.unit_points(fractions)
            shown.append(np.linspace(0, len(x) - 1, 9).round().astype(int))
            # A few nodes come along, to see that it gives the same values there again.
            axes.append(np.r_[x[shown[-1]], points.clip(x[0] * grid.mirrored, x[-1])])
        if (values := on_product(f, axes)) is None:
            return None
        again, values = values[(slice(9),) * u.ndim], values[(slice(9, None),) * u.ndim]
        if not np.allclose(again, u[np.ix_(*shown)], 1e-5, 1e-9 * np.abs(u).max()):
            return None
        if np.isnan(values).any():
            nearest = u[
                np.ix_(*(np.arange(n * k) // k for n, k in zip(u.shape, factors, strict=True)))
            ]
            values = np.where(np.isnan(values), nearest, values)
        return cls(grid, u, values)

    @property
    def levels_off(self) -> bool:
        """Whether it is a bump or a front, rather than a coordinate or a wave without end."""
        for axis, N in enumerate(self.u.shape):
            lines, cell = np.moveaxis(self.values, axis, 0), self.values.shape[axis] // N
            ends = [lines[-2 * cell :], lines[: 2 * cell]][: 1 + self.grid.mirrored]
            if any(np.abs(end - end[0]).max() > 0.01 * self.extent for end in ends):
                return False
        return True

    def unseen(self) -> Loss:
        """The highest feature that the nodes about it give no sign of."""
        worst = Loss(0.0, (0,) * self.u.ndim)
        for part in (np.real, np.imag)[: 1 + np.iscomplexobj(self.values)]:
            u, high, low = part(self.u), part(self.values), part(self.values)
            for axis, N in enumerate(u.shape):
                starts = np.arange(N) * (high.shape[axis] // N)
                high, low = (
                    np.maximum.reduceat(high, starts, axis),
                    np.minimum.reduceat(low, starts, axis),
                )
            top, bottom = scipy.ndimage.maximum_filter(u, 5), scipy.ndimage.minimum_filter(u, 5)
            beyond = np.maximum(high - top, bottom - low)
            beyond = np.where(
                (beyond > top - bottom) & (beyond > _UNSEEN * self.extent), beyond, 0
            )
            worst = max(worst, self._loss(beyond, self.extent))
        return worst

    def aliased(self) -> Loss:
        """The error of the nodal values in the broad modes, which diffusion does not damp."""
        counts = [min(_BROAD_MODES, max(2, N // 3)) for N in self.u.shape]

        def broad(v: np.ndarray) -> np.ndarray:
            v = v - self.grid.at_infinity(self.u)
            for axis, count in enumerate(counts):
                v = scipy.fft.dct(v, axis=axis, norm="forward").take(range(count), axis)
            return scipy.fft.idctn(v, s=self.u.shape, norm="forward")

        true, held = broad(self.values), broad(self.grid.on_uniform_points(self.u))
        return self._loss(np.abs(true - held), max(np.abs(true).max(), 1e-2 * self.extent))

    def _loss(self, errors: np.ndarray, size: float) -> Loss:
        node = tuple(map(int, np.unravel_index(errors.argmax(), errors.shape)))
        is_real = self.extent > 1e-10 * np.abs(self.u).max()
        return Loss(float(errors.max() / size) if is_real else 0.0, node)
