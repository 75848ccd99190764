"""The fractional Laplacian whose order varies from place to place.

λ^s is interpolated in s at Chebyshev points. That makes it a sum of ordinary fractional Laplacians
times nodal values, which share one forward transform.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._core.arrays import float_dtype, on_device, on_host, stop_gradient
from .._core.checks import numeric, require
from .._core.compilation import compiled
from .._core.functions.fields import as_field
from .._core.functions.pointwise import evaluate
from .._core.functions.traced import Traced
from .._core.types import CoordinateFunction, FunctionOrNodal, Nodal, Number, Numbers
from .._core.warnings import unchecked
from ..spaces.base.capabilities import HasExterior, eigenbasis_of
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.properties import Properties
from ..spaces.base.scheme import Given
from ..spaces.base.space import AbstractSpace, checked_grid
from ..spaces.base.stiffness import wavenumbers
from .base.abstract import AbstractOperator
from .base.action import Action
from .linear import FractionalLaplacian

_NARROWEST = 0.04  # the least range of orders, so that a constant one has a derivative


class VariableOrder(AbstractOperator):
    """At each x, the value there of (-Δ)^s(x) u, on any grid but a `LogRadialGrid`.

    `s` is a function of the coordinates or nodal values, with 0 < s ≤ 1, and can be differentiated.
    The order is that of the place where u changes, so the operator is not symmetric, and **does not
    keep mass**. It sums some twenty fractional Laplacians. In a domain, u is zero outside.

    Example:

    >>> grid = fp.Grid(64, L=4.0)
    >>> op = fp.VariableOrder(grid, lambda x: 0.5 + 0.3 * jnp.tanh(x))
    >>> image = op(grid.sample(lambda x: 1 / (1 + x**2)))
    >>> print(f"{grid.interpolate(image, 0.0):.4f}")  # as for s = 1/2
    1.0000
    """

    grid: AbstractSpace
    s: CoordinateFunction | Nodal
    is_linear = diffuses = has_jumps = True

    def __init__(self, grid: AbstractSpace, s: FunctionOrNodal):
        if not checked_grid(grid).linear_scheme.takes_order_one:
            eigenbasis_of(grid, "A `VariableOrder`")  # which refuses
        self.grid = grid
        if callable(s):
            self.s = as_field("s", s, "s(x, ...)")
        else:
            given = s if np.ndim(s) else on_host(numeric("s", s)) + np.zeros(grid.shape)
            self.s = grid.checked_values("s", given, allow_complex=False)
        orders_at_nodes(self)

    def apply(self, u: Nodal) -> Nodal:
        return _interpolated(self.grid, orders_at_nodes(self) if callable(self.s) else self.s, u)

    @property
    def tail_order(self) -> Numbers:
        return 2 * on_host(orders_at_nodes(self)).min()

    @property
    def _properties(self) -> Properties:
        return super()._properties.but(loses_mass=self.grid.facts_of_integral(False).loses_mass)

    def _discretised(self, mesh: Mesh | None = None, reused: bool = True) -> AbstractDiscretised:
        if type(self).apply is not VariableOrder.apply:  # a user's subclass has its own
            return super()._discretised(mesh, reused)
        grid, s = self.grid.centred(), orders_at_nodes(self)
        if not reused:
            return Action(grid, eqx.Partial(_interpolated, grid, s), is_affine=True)
        return Action(grid, _with_assembled_terms(grid, s), is_affine=True)

    def _exterior_values(self) -> Number | None:
        return 0.0 if isinstance(self.grid, HasExterior) else None

    def _boundary(self) -> tuple[Given, bool]:
        return None, False

    def _stiffness(self, u: Numbers, duration: Numbers) -> Number:
        squares, s = (
            sum(k.max() ** 2 for k in wavenumbers(self.grid)),
            on_host(orders_at_nodes(self)),
        )
        return duration * (squares**s).max()


def orders_at_nodes(op: VariableOrder) -> Array:
    """s, provided that it is in range."""
    s = numeric("s", evaluate("s", op.s, *op.grid.coordinates()) if callable(op.s) else op.s)
    known = on_host(stop_gradient(s))
    hint = "If you have the order α of (-Δ)^(α/2), which runs up to 2, pass s = α/2."
    demand = "`s` must be above 0 and at most 1 at every node, however far out"
    return on_device(require(s, (known > 0) & (known <= 1), demand, hint, known))


@compiled
def _with_assembled_terms(grid: AbstractSpace, s: Array) -> Traced:
    zero = np.zeros(grid.shape, float_dtype())
    with unchecked():
        return Traced(lambda u: _interpolated(grid, s, u), zero).partially_evaluated()


@compiled
def _interpolated(grid: AbstractSpace, s: Array, u: Array) -> Array:
    # In the grid's natural unit of length, so many points give ten digits. On a lattice the widest
    # range of orders keeps six, which is more than the lattice has.
    count, length = 8 + 3 * math.ceil(math.log(max(grid.tensor.shape))), grid.natural_lengths()
    low, width = lax.stop_gradient((s.min(), jnp.maximum(jnp.ptp(s), _NARROWEST)))
    low = jnp.minimum(low, 1 - width)
    points = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    t = 2 * (s - low) / width - 1
    _, polynomials = lax.scan(
        lambda T, _: ((T[1], 2 * t * T[1] - T[0]), T[0]), (t**0, t), length=count
    )
    to_weights = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, count - 1)).T
    weights = jnp.tensordot(to_weights, polynomials, 1) * (length ** (-2 * s))[None]

    def in_units_of_L(s: Array) -> Array:
        return length ** (2 * s) * FractionalLaplacian(grid, s).apply(u)

    images = jax.vmap(in_units_of_L)(low + width * (points + 1) / 2)
    return jnp.sum(weights * images, axis=0)
