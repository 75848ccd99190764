"""The grid r = L sinh z, for radial functions whose tails span many decades."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import check_precision, integer, numeric
from .base import AbstractGrid, sphere_area
from .eigenbasis import Eigenbasis

MAX_NODES = 20_000
MAX_DIM = 16
MAX_STEP = 1.0
MAX_VOLUME_DECADES = 250
_STENCIL = 10

NO_EIGENBASIS = (
    "A `LogRadialGrid` has no eigenbasis. For the fractional Laplacian on it, use "
    "`FractionalPLaplacian(grid, s, p=2)`."
)


class LogRadialGrid(AbstractGrid):
    """Radial functions on R^dim, on nodes r = L sinh z with z at equally spaced midpoints.

    The nodes are uniform for r < L and geometric from there to `r_max`; the last one stands for
    all that lies beyond. Twenty nodes a decade suit most problems. `with_scale` moves `r_max`
    in proportion. There is no eigenbasis, so the one scheme is `"monotone"`.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    L: Array
    _z_max: float = eqx.field(static=True)

    def __init__(self, N: int, L: Any = 1.0, dim: int = 1, r_max: float = 1e30):
        check_precision()
        self.shape = (integer("N", N, 2 * _STENCIL, MAX_NODES),)
        self.dim = integer("dim", dim, 1, MAX_DIM)
        self.L = self._checked_scale(L)
        try:
            reach = float(numeric("r_max", r_max)) / float(numeric("L", L))
        except jax.errors.ConcretizationTypeError as error:
            raise TypeError(
                "`L` and `r_max` fix the layout of a `LogRadialGrid`, so they cannot be traced. "
                "Build the grid outside the transformation and call `grid.with_scale(L)` inside."
            ) from error
        limit = 10.0 ** (MAX_VOLUME_DECADES // max(self.dim, 2))
        if not 1 < reach <= limit:
            raise ValueError(
                f"`r_max` must be above L and at most {limit:.0e} L in {dim} dimension(s), or "
                f"volumes overflow; received {r_max!r}."
            )
        self._z_max = math.asinh(reach)
        if self._step > MAX_STEP:
            raise ValueError(
                f"`N` must be at least {math.ceil(self._z_max / MAX_STEP)} to reach r_max = "
                f"{r_max:.3g}, and {20 * math.log10(2 * reach):.0f} is advisable; received {N}."
            )

    @property
    def r_max(self) -> Array:
        """The outer edge of the last cell."""
        return self.L * math.sinh(self._z_max)

    @property
    def _step(self) -> float:
        return self._z_max / self.size

    def _max_refinement(self) -> float:
        return MAX_NODES / self.size

    def _unit_rules(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        z = (np.arange(self.size) + 0.5) * self._step
        w = sphere_area(self.dim) * np.sinh(z) ** (self.dim - 1) * np.cosh(z) * self._step
        if self.dim == 2:
            # r u is odd in z, which leaves the midpoint rule an error of Δz² u(0)/24 to remove.
            w[:2] *= 1 - np.array([291, -17]) / 2880
        return ((np.sinh(z), w),)

    def _eigenbasis(self) -> Eigenbasis:
        raise TypeError(NO_EIGENBASIS)

    def _ceiling(self, size: Array) -> Array:
        # Two more powers of r, since tails fall faster than r^-dim and are wanted to the end.
        ceiling, peak = super()._ceiling(size), jnp.max(size)
        return ceiling * (ceiling / jnp.where(peak > 0, peak, 1.0)) ** (2 / self.dim)

    def _interpolate(self, u: Array, *unit_coords: Array) -> Array:
        return _interpolate_locally(u, jnp.arcsinh(jnp.abs(unit_coords[0])) / self._step - 0.5)


@jax.jit
def _interpolate_locally(u: Array, position: Array) -> Array:
    """Lagrange interpolation at fractional indices, even about r = 0 and constant past the end.

    A local stencil keeps the error proportional to the local values, far down the tail.
    """
    position = jnp.minimum(position, len(u) - 1)
    first = jnp.minimum(jnp.floor(position) - (_STENCIL // 2 - 1), len(u) - _STENCIL)
    offsets = np.arange(_STENCIL, dtype=float)
    total = jnp.zeros(position.shape, u.dtype)
    for k in offsets:
        others = offsets[offsets != k][None, :]
        lagrange = jnp.prod(((position - first)[:, None] - others) / (k - others), axis=1)
        index = (first + k).astype(int)
        total += lagrange.astype(u.dtype) * u[jnp.where(index < 0, -1 - index, index)]
    return total
