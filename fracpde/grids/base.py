"""What every grid offers."""

import abc
import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import numeric, scalar, shaped
from .._functions import evaluate
from .eigenbasis import Eigenbasis
from .resampling import resample


class AbstractGrid(eqx.Module):
    """Nodes and quadrature weights on all of R^n, proportional to a scale `L`.

    `L` is the only leaf. All else follows from the static fields and is cached on the host.
    """

    shape: eqx.AbstractVar[tuple[int, ...]]
    dim: eqx.AbstractVar[int]
    L: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _unit_rules(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        """The nodes and the weights of each axis at L = 1."""

    @abc.abstractmethod
    def _eigenbasis(self) -> Eigenbasis:
        """The eigenbasis of -Δ at L = 1."""

    @abc.abstractmethod
    def _interpolate(self, u: Array, *unit_coords: Array) -> Array:
        """Interpolate at flat arrays of coordinates divided by L."""

    @abc.abstractmethod
    def _max_refinement(self) -> float:
        """The largest factor for `_refined` within the limits on size."""

    @property
    def size(self) -> int:
        """The number M of nodes."""
        return math.prod(self.shape)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The ascending nodes of each axis; `(r,)` on a radial grid."""
        return tuple(L * x for L, (x, _) in zip(self._scales(), self._unit_rules(), strict=True))

    @property
    def weights(self) -> Array:
        """Weights, in the grid's shape, such that Σ w u approximates ∫ u over R^n."""
        return jnp.prod(self._scales()) ** (self.dim // len(self.shape)) * self._unit_weights()

    def sample(self, f: Callable[..., Any]) -> Array:
        """The values at the nodes of `f(x, y, ...)`, or of `f(r)` on a radial grid."""
        return evaluate("f", f, *jnp.meshgrid(*self.axes, indexing="ij"))

    def integrate(self, u: Any) -> Array:
        """The integral of `u` over R^n."""
        u = self._values("u", u)
        return jnp.sum(self.weights.astype(u.dtype) * u)

    def interpolate(self, u: Any, *coords: Any) -> Array:
        """`u` at any points, given as one array for each axis, broadcast together."""
        if len(coords) != len(self.shape):
            raise ValueError(
                f"`coords` must be {len(self.shape)} array(s), one for each axis of the grid; "
                f"received {len(coords)}."
            )
        points = jnp.broadcast_arrays(*(numeric("coords", x) for x in coords))
        unit = (x.ravel() / L for x, L in zip(points, self._scales(), strict=True))
        return self._interpolate(self._values("u", u), *unit).reshape(points[0].shape)

    def resample(
        self, points: Any, values: Any, *, outside: float | Literal["edge"] | None = None
    ) -> Array:
        """Bring samples taken on other points onto the nodes, by cubic splines.

        `points` is one array of coordinates, in any order, or a tuple with one for each axis;
        axis k of `values` runs along coordinate k. Nodes beyond the samples get the number
        `outside`, or the nearest sample for `"edge"`. With `None` they get zero, provided that
        the samples have decayed to a thousandth of their peak.
        """
        return jnp.asarray(resample([np.asarray(x) for x in self.axes], points, values, outside))

    def with_scale(self, L: Any) -> Self:
        """The same grid at another scale. It shares the eigenbasis."""
        return eqx.tree_at(lambda grid: grid.L, self, self._checked_scale(L))

    def _refined(self, factor: float) -> Self:
        """The same kind of grid with `factor` times the nodes on each axis."""
        grid = copy.copy(self)
        object.__setattr__(grid, "shape", tuple(int(factor * N) for N in self.shape))
        return grid

    def _checked_scale(self, L: Any) -> Array:
        return scalar("L", L, 0.0)

    def _scales(self) -> Array:
        return jnp.broadcast_to(self.L, (len(self.shape),))

    def _unit_weights(self) -> Array:
        return functools.reduce(
            lambda a, b: jnp.tensordot(a, b, 0), (jnp.asarray(w) for _, w in self._unit_rules())
        )

    def _local_size(self, u: Array, floor: float = 1e-3) -> Array:
        """|u| plus `floor` times `_ceiling`: the size against which a change at a node is small."""
        return jnp.abs(u) + floor * self._ceiling(jnp.abs(u))

    def _ceiling(self, size: Array) -> Array:
        """The most that could stand at each node, given the peak and the mass of `size`.

        Radial tails span many decades and carry huge weights, so the peak alone says too little.
        """
        weights = self._unit_weights()
        return jnp.minimum(jnp.max(size), jnp.sum(weights * size) / weights)

    def _outer_faces(self, u: Any) -> Iterator[tuple[Any, Any]]:
        """For each end of each axis, `u` on the outermost nodes and on those a third as far out."""
        for axis, (x, _) in enumerate(self._unit_rules()):
            inner = min(int(np.argmin(np.abs(x - x[-1] / 3))), len(x) - 2)
            yield u.take(-1, axis), u.take(inner, axis)
            if x[0] < 0:
                yield u.take(0, axis), u.take(len(x) - 1 - inner, axis)

    def _values(self, name: str, u: Any, *, allow_complex: bool = True) -> Array:
        """`u` as nodal values at working precision."""
        if callable(u):
            raise TypeError(f"`{name}` must be nodal values, not a function: use `grid.sample`.")
        return jnp.asarray(shaped(name, numeric(name, u, allow_complex=allow_complex), self.shape))


def sphere_area(dim: int) -> float:
    """The area of the unit sphere in R^dim."""
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
