"""E_α(-t^α op) u, the solution of D_t^α u + op(u) = 0, without steps.

It is the inverse Laplace transform of z^(α-1)/(z^α + op), by the trapezoidal rule on the parabola
of Weideman and Trefethen (2007). That gives ten digits if the spectrum lies on the positive axis.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.types import Numbers
from ...spaces.base.discretised import AbstractDiscretised
from .resolvent import solved_differentiably

_POINTS = 24
_ANGLES = np.pi * (2 * np.arange(_POINTS // 2) + 1) / _POINTS  # the others are their conjugates
_NODES = _POINTS * (0.1309 - 0.1194 * _ANGLES**2 + 0.25j * _ANGLES)
_WEIGHTS = -2j * np.exp(_NODES) * (0.25j - 0.2388 * _ANGLES) / _NODES


def _rule(order: Array) -> tuple[Array, Array]:
    """E_α(-x) is the real part of Σ weights · powers/(powers + x)."""
    dtype = jnp.result_type(order, 1j)
    return jnp.exp(order * np.log(_NODES).astype(dtype)), jnp.asarray(_WEIGHTS, dtype)


def _power(t: Numbers, order: Array) -> Array:
    return jnp.where(t > 0, jnp.where(t > 0, t, 1.0) ** order, 0.0)


def of_symbol(symbol: Array, t: Numbers, order: Array) -> Array:
    """E_α(-t^α symbol). It is exactly 1 at 0, so that mass is kept."""
    x = _power(t, order) * symbol

    def add(
        sums: tuple[Array, Array], node: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        power, weight = node
        return (sums[0] + (weight * power / (power + x)).real, sums[1] + weight.real), None

    (total, at_zero), _ = jax.lax.scan(
        add, (jnp.zeros_like(x), jnp.zeros_like(order)), _rule(order)
    )
    return total / at_zero


def by_resolvents(
    op: AbstractDiscretised, preconditioner: object, u: Array, t: Numbers, order: Array
) -> Array:
    """The same on `u`, for a discretised operator whose linear part is symmetric and positive."""
    powers, weights = _rule(order)

    def resolved(shift: Array) -> Array:
        return solved_differentiably(op, preconditioner, True, False, shift, shift * u)

    def evolved() -> Array:
        terms = jax.lax.map(resolved, powers / jnp.where(t > 0, _power(t, order), 1.0))
        return jnp.tensordot(weights, terms, 1).real / weights.real.sum()

    return jax.lax.cond(t > 0, evolved, lambda: u)
