"""The fractional Laplacian whose order varies from place to place.

λ^s is interpolated in s at Chebyshev points. That makes it a sum of ordinary fractional Laplacians
times nodal values, which share one forward transform.
"""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._runtime.arrays import Numbers, on_device, on_host, stop_gradient
from .._runtime.checks import numeric, require
from .._runtime.compilation import compiled
from .._special import spectral_power
from ..functions.fields import as_field
from ..functions.pointwise import evaluate
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasEigenbasis, eigenbasis_of
from ..grids.eigenbasis import Eigenbasis
from .base.abstract import AbstractOperator
from .base.assembled import AbstractAssembled, check_dense_size
from .base.properties import Properties
from .base.protocol import checked_grid

_NARROWEST = 0.02  # half of the least range of orders, so that a constant one has a derivative


class VariableOrder(AbstractOperator):
    """At each x, the value there of (-Δ)^s(x) u, on a `Grid` or a `RadialGrid`.

    `s` is a function of the coordinates or nodal values, with 0 < s ≤ 1, and can be differentiated.
    The order is that of the place where u changes, so the operator is not symmetric, and **does not
    keep mass**. It costs about a dozen fractional Laplacians.

    Example:

    >>> grid = fp.Grid(64, L=4.0)
    >>> op = fp.VariableOrder(grid, lambda x: 0.5 + 0.3 * jnp.tanh(x))
    >>> image = op(grid.sample(lambda x: 1 / (1 + x**2)))
    >>> print(f"{grid.interpolate(image, 0.0):.4f}")  # as for s = 1/2
    1.0000
    """

    grid: AbstractGrid
    s: Any
    _public: ClassVar[tuple[str, ...]] = ("s",)

    def __init__(self, grid: AbstractGrid, s: Any):
        self.grid = checked_grid(grid)
        if not isinstance(grid, HasEigenbasis):
            raise TypeError(
                f"A `VariableOrder` needs the eigenbasis of a `Grid` or a `RadialGrid`, and a "
                f"`{type(grid).__name__}` has none."
            )
        if callable(s):
            self.s = as_field("s", s, "s(x, ...)")
        else:
            given = s if np.ndim(s) else on_host(numeric("s", s)) + np.zeros(grid.shape)
            self.s = grid.checked_values("s", given, allow_complex=False)
        self._orders()

    def _orders(self) -> Array:
        s = evaluate("s", self.s, *self.grid.coordinates()) if callable(self.s) else self.s
        known = on_host(stop_gradient(s := numeric("s", s)))
        hint = "If you have the order α of (-Δ)^(α/2), which runs up to 2, pass s = α/2."
        demand = "`s` must be above 0 and at most 1 at every node, however far out"
        return on_device(require(s, (known > 0) & (known <= 1), demand, hint, known))

    def assemble(self, *, mesh: Mesh | None = None) -> "Interpolated":
        """A callable module with the weights of the orders precomputed."""
        grid = self.grid.with_scale(self.grid.L)
        return dataclasses.replace(
            _assembled(grid.centred(), eigenbasis_of(grid), self._orders()), grid=grid
        )

    def describe(self) -> dict[str, Any]:
        return {"s": np.asarray(self._orders())}

    @classmethod
    def restore(cls, grid: AbstractGrid, attributes: dict[str, Any]) -> Self:
        return cls(grid, attributes["s"])

    def tail_order(self) -> Numbers:
        return 2 * on_host(self._orders()).min()

    def closed_over(self) -> Any:
        return self._orders() if callable(self.s) else ()

    @property
    def properties(self) -> Properties:
        return Properties(is_linear=True).times_a_field()


class Interpolated(AbstractAssembled):
    """Σ_k weights_k · P diag(eigenvalues^orders_k) P⁻¹."""

    grid: AbstractGrid
    basis: Eigenbasis
    eigenvalues: Array
    orders: Array
    weights: Array
    matrix: Array | None = None

    def __call__(self, u: Any) -> Array:
        return _apply(self._centred(), self.grid.checked_values("u", u))

    def jacobian(self, u: Any) -> Array:
        self.grid.checked_values("u", u)
        check_dense_size(self.grid)
        return _matrix(self._centred()) if self.matrix is None else self.matrix

    def for_steps(self, dense: bool) -> Self:
        return dataclasses.replace(self, matrix=_matrix(self._centred())) if dense else self

    def _centred(self) -> Self:
        return dataclasses.replace(self, grid=self.grid.centred())


@compiled
def _assembled(grid: AbstractGrid, basis: Eigenbasis, s: Array) -> Interpolated:
    # In units of L, log λ stays within ±2 log N, and so many points then give ten digits.
    count, unit = (
        8 + 3 * math.ceil(math.log(max(grid.shape))),
        jnp.prod(grid.scales() ** (-2 / grid.axis_count)),
    )
    low, high = lax.stop_gradient((s.min(), s.max()))
    middle, half = (low + high) / 2, jnp.maximum((high - low) / 2, _NARROWEST)
    points = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    to_weights = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, count - 1)).T
    t = (s - middle) / half

    def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * t * pair[1] - pair[0]), pair[0]

    polynomials = lax.scan(recur, (jnp.ones_like(t), t), length=count)[1]
    weights = jnp.tensordot(to_weights, polynomials, 1) * (unit**s)[None]
    return Interpolated(
        grid, basis, basis.eigenvalues(grid.scales()) / unit, middle + half * points, weights
    )


@compiled
def _apply(op: Interpolated, u: Array) -> Array:
    if op.matrix is not None:
        return (op.matrix @ (u - u.ravel()[-1]).ravel()).reshape(u.shape)
    # Outer nodes carry huge weights, so a constant background would swamp the transform.
    coefficients = op.basis.analyse(u - u.ravel()[-1])

    @jax.checkpoint
    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        order, weights = term
        return total + weights * op.basis.synthesise(
            spectral_power(op.eigenvalues, order) * coefficients
        ), None

    return lax.scan(add, jnp.zeros_like(u), (op.orders, op.weights))[0]


@compiled
def _matrix(op: Interpolated) -> Array:
    units = jnp.eye(op.grid.size).reshape(-1, *op.grid.shape)
    return jax.vmap(lambda u: _apply(op, u))(units).reshape(len(units), -1).T
