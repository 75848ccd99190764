"""The grid r = L sinh z, for radial functions whose tails span many decades."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import namespace
from ..._core.checks import integer, numeric
from ..._core.types import Numbers, RealsLike, Scalar, Scales
from ..axes.tensor import Rule
from ..base.interpolation import local_interpolate
from ..base.scheme import AbstractLinearScheme, AbstractScheme
from ..pairs.matrix import Quadrature
from ..pairs.scheme import CorrectedWithoutBasis, MonotoneOnAxis
from .doubling import UNTRUSTED_NODES
from .space import AbstractWholeSpace

MIN_NODES = 20
MAX_NODES = 20_000
MAX_DIM = 16
MAX_STEP = 1.0
MAX_VOLUME_DECADES = 250


class LogRadialGrid(AbstractWholeSpace):
    """Radial functions on R^dim, on nodes r = L sinh z with z at equally spaced midpoints.

    The nodes are uniform for r < L and geometric from there to `r_max`; the last one stands for
    all that lies beyond. Twenty nodes a decade suit most problems. `with_scale` moves `r_max`
    in proportion. There is no eigenbasis, so both operators take the integral by quadrature.

    Values have the shape `(N,)`, with N from 20 to 20,000 and at most 16 dimensions.

    Example:

    >>> grid = fp.LogRadialGrid(200, L=1.0, dim=2, r_max=1e10)
    >>> print(f"{grid.axes[0][-1]:.1e}")
    9.4e+09
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    L: Scales
    _z_max: float = eqx.field(static=True)
    linear_scheme: ClassVar[AbstractLinearScheme] = Quadrature()
    _thins_out_at: ClassVar[float] = math.inf
    # It resolves every scale above L, so it needs only to keep its reach.
    growth_limits: ClassVar[tuple[float, float]] = (30.0, 1.0)

    def __init__(self, N: int, L: RealsLike = 1.0, dim: int = 1, r_max: float = 1e30):
        self.shape = (integer("N", N, MIN_NODES, MAX_NODES),)
        self.dim = integer("dim", dim, 1, MAX_DIM)
        self.L = self._checked_scale(L)
        try:
            reach = float(numeric("r_max", r_max)) / float(numeric("L", L))
        except jax.errors.ConcretizationTypeError as error:
            raise TypeError(
                "`L` and `r_max` fix the layout of a `LogRadialGrid`, so they cannot be traced. "
                "Build the grid outside the transformation and call `grid.with_scale(L)` inside."
            ) from error
        limit = _farthest(self.dim)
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
    def r_max(self) -> Scalar:
        """The outer edge of the last cell."""
        return self.L * math.sinh(self._z_max)

    @property
    def _step(self) -> float:
        return self._z_max / self.size

    def refined(self, factor: float) -> Self:
        """With each doubling it also reaches ten times as far, which shows what lies beyond."""
        most = math.asinh(_farthest(self.dim))
        further = min(self._z_max + math.log(10) * max(math.log2(factor), 0.0), most)
        return super().refined(factor).replace(_z_max=further)

    def schemes(self) -> tuple[AbstractScheme, ...]:
        return CorrectedWithoutBasis(), MonotoneOnAxis()

    def max_refinement(self) -> float:
        return MAX_NODES / self.size

    def _rules(self) -> tuple[Rule, ...]:
        z = (np.arange(self.size) + 0.5) * self._step
        r, dr = np.sinh(z), np.cosh(z) * self._step
        return (Rule(r, self._symmetry.midpoint_weights(r, dr, self.dim)),)

    def upper_bound(self, size: Numbers) -> Numbers:
        # Two more powers of r, since tails fall faster than r^-dim and are wanted to the end.
        bound, peak = super().upper_bound(size), size.max()
        return bound * (bound / namespace(peak).where(peak > 0, peak, 1.0)) ** (2 / self.dim)

    def _unit_points(self, fractions: np.ndarray) -> np.ndarray:
        return np.sinh(self._z_max * fractions)

    def interpolate_unit(self, u: Numbers, *unit_coords: Numbers) -> Array:
        position = jnp.arcsinh(jnp.abs(unit_coords[0])) / self._step - 0.5
        return local_interpolate(u, position, even=True)

    def beyond_last_node(self, sigma: Numbers) -> Array:
        return 1 / namespace(sigma).expm1(sigma * self._step)

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"r_max": self.r_max}

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"z_max": self._z_max}

    @classmethod
    def restore(cls, attributes: dict[str, Any]) -> Self:
        (N,), (L,) = (np.atleast_1d(attributes[name]) for name in ("shape", "initial_L"))
        z_max = float(attributes["z_max"])
        grid = cls(N, 1.0, attributes["dim"], math.sinh(z_max * (1 - 1e-12)))
        return grid.with_scale(L).replace(_z_max=z_max)

    def enlarged(self, u: np.ndarray, order: float) -> tuple[Self, np.ndarray]:
        """About tenfold, by a whole number of steps so that the nodes of the tail coincide."""
        moved = min(round(np.log(10) / self._step), self.size // 2)
        larger = self.with_scale(np.asarray(self.L) * np.exp(moved * self._step))
        r, w = np.asarray(larger.axes[0]), np.asarray(larger.weights)
        masses = np.asarray(self.weights) * u
        v = np.array(self.interpolate(u, r))
        # The mass of the old end is spread over the new one, along the kernel's own tail.
        end = slice(-UNTRUSTED_NODES - moved, None)
        profile = (r[end] / r[end][0]) ** -order
        profile[-1] /= -np.expm1(-order * self._step)
        v[end] = masses[-UNTRUSTED_NODES:].sum() * profile / profile.sum() / w[end]
        return larger, v


def _farthest(dim: int) -> float:
    """The largest r_max/L."""
    return 10.0 ** (MAX_VOLUME_DECADES // max(dim, 2))
