"""What the grids share that have a node at every point of a product of axes."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import namespace, on_host
from ..._core.compilation import compiled
from ..._core.types import Numbers
from ..._core.warnings import current_trial, note_error
from ..axes.extension import Extension
from ..axes.symmetry import Radial, Symmetry
from ..axes.tensor import Rule, TensorAxes
from ..monitor.checks import can_check
from ..monitor.jumps import moved_jumps
from .grid import AbstractGrid, Comparison

_MOST_POINTS = 2 * 10**6  # in a comparison
_CANCELLED = 1e-6  # an integral is measured against at least this share of ∫|u|


class AbstractProductGrid(AbstractGrid):
    """A grid with one quadrature rule on each axis. By default it is radial."""

    _symmetry: ClassVar[Symmetry] = Radial()
    _thins_out_at: ClassVar[float] = 1.0

    @abc.abstractmethod
    def _rules(self) -> tuple[Rule, ...]:
        """The rule of each axis."""

    @abc.abstractmethod
    def _unit_points(self, fractions: np.ndarray) -> np.ndarray:
        """`TensorAxes.unit_points`, which is the same for every axis."""

    def _on_uniform_points(self, u: np.ndarray) -> np.ndarray:
        return u

    def _extension(self, axis: int) -> Extension:
        return Extension.EVEN

    @property
    def tensor(self) -> TensorAxes:
        return TensorAxes(
            rules=self._rules(),
            L=self.L,
            origin=self.origin,
            dim=self.dim,
            symmetry=self._symmetry,
            thins_out_at=self._thins_out_at,
            unit_points=lambda _, fractions: self._unit_points(fractions),
            on_uniform_points=self._on_uniform_points,
            extension=self._extension,
        )

    def refined(self, factor: float) -> Self:
        return self.replace(shape=tuple(int(factor * N) for N in self.shape))

    def compared(self, u: np.ndarray, coarser: Self, v: np.ndarray) -> Comparison:
        """At the nodes, the centre and, if there is room, the midpoints, where cusps show."""
        halved, points = self.size * 2**self.axis_count <= _MOST_POINTS, []
        for axis, (x, centre) in enumerate(zip(self.tensor.nodes(), self.origin, strict=True)):
            points.append(np.r_[x, centre, (x[1:] + x[:-1]) / 2 if halved else []])
            u = self.interpolate_along(u, axis, points[-1])
            v = coarser.interpolate_along(v, axis, points[-1])
        return Comparison(u - v, list(np.ix_(*points)))

    def note_integral(self, u: Numbers) -> None:
        """The integrand may have been cut off between two nodes."""
        if current_trial() is not None and can_check(self.L, u):
            u, weights = on_host(u), self.host_weights()
            error = np.abs(weights * moved_jumps(self, u)).sum() / 4**self.axis_count
            advice = "The jumps of an integrand limit it: sample its mask with `average=True`."
            size = max(abs((weights * u).sum()), _CANCELLED * np.abs(weights * u).sum())
            note_error("jump", error / (size or 1.0), advice, of_sums=True)

    def transferred(self, rows: np.ndarray, other: Self) -> np.ndarray:
        rows = np.moveaxis(rows, 0, -1)
        for axis, points in enumerate(other.tensor.known_nodes()):
            rows = self.interpolate_along(rows, axis, points)
        return np.moveaxis(rows, -1, 0)

    def interpolate_along(self, u: np.ndarray, axis: int, points: np.ndarray) -> np.ndarray:
        """`u` at other coordinates along one axis."""
        line, rows = self.line(axis).centred(), np.moveaxis(u, axis, -1)
        unit = (points - self.origin[axis]) / self.scales()[axis]
        found = np.array(_interpolate_rows(line, rows.reshape(-1, rows.shape[-1]), unit))
        return np.moveaxis(found.reshape(*rows.shape[:-1], -1), -1, axis)

    def interpolate_on_product(self, u: Array, axes: Sequence[Numbers]) -> Array:
        """`u` on the product of other `axes`, one axis at a time. Anything may be traced."""
        for k, points in enumerate(axes):
            rows, unit = jnp.moveaxis(u, k, -1), (points - self.origin[k]) / self.tensor.scales()[k]
            found = _interpolate_rows(
                self.line(k).centred(), rows.reshape(-1, rows.shape[-1]), unit
            )
            u = jnp.moveaxis(found.reshape(*rows.shape[:-1], -1), -1, k)
        return u

    def line(self, axis: int) -> Self:
        """The grid of one axis alone."""
        return self

    def separation(self, i: Array, j: Array) -> Array:
        """|x_i - x_j| at L = 1, on a grid of one axis."""
        xp = namespace(i, j)
        x = xp.asarray(self._rules()[0].nodes)
        return xp.abs(x[i] - x[j])

    def beyond_last_node(self, sigma: Numbers) -> Numbers:
        """The weight, relative to their own, that the outermost nodes need for all that lies
        beyond them, against a kernel that falls like r^(-n-σ)."""
        return 0 * sigma


@compiled
def _interpolate_rows(line: AbstractGrid, rows: Numbers, points: Numbers) -> Array:
    return jax.vmap(line.interpolate_unit, (0, None))(rows, points)


def as_product(grid: AbstractGrid) -> AbstractProductGrid:
    """`grid`, provided that it is a product of axes."""
    if not isinstance(grid, AbstractProductGrid):
        raise TypeError(f"This needs a grid with tensor axes; received a `{type(grid).__name__}`.")
    return grid
