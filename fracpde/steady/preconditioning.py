"""A rough inverse of op' + d, for grids on which a dense derivative is too large."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._special import spectral_power
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasEigenbasis
from ..grids.eigenbasis import Eigenbasis
from ..operators.assembled import AbstractAssembled

#: The most unknowns for a dense derivative: on one axis, and on a tensor grid.
DENSE_LIMITS = 6000, 1700


def is_small(grid: AbstractGrid, fields: int = 1, has_drift: bool = False) -> bool:
    """Whether a dense factorisation pays.

    Without an eigenbasis there is nothing else, and `rough_inverse` is poor with a drift.
    """
    limit = DENSE_LIMITS[grid.axis_count > 1 and not has_drift]
    return not isinstance(grid, HasEigenbasis) or fields * grid.size <= limit


def rough_inverse(
    basis: Eigenbasis, op: AbstractAssembled | None, order: Any, u: Array, damping: Array
) -> Callable[[Array], Array]:
    """r ↦ D (c (-Δ)^(order/2) + m)⁻¹ D r, with D² = m / max(m, |damping|).

    The operator is replaced by the power of -Δ that acts alike on a bump of the grid's scale. m is
    the damping where the nodes are, and D takes in what lies above that, as in a confining well.
    """
    if op is None:
        return lambda r: (
            r
            / jnp.maximum(
                jnp.abs(damping), 1e-3 * jnp.max(jnp.abs(damping)) + jnp.finfo(r.dtype).tiny
            )
        )
    grid, (linear, rest) = op.grid, op.split()
    eigenvalues, symbol = (
        basis.eigenvalues(grid.scales()),
        0.0 if linear is None else jnp.abs(linear.symbol),
    )
    bump = jnp.exp(-9 * sum(jnp.square(x) for x in grid.tensor.unit_coordinates()))

    def action(image: Array) -> Array:
        return jnp.abs(grid.integrate(bump * image)) / grid.integrate(bump**2)

    if rest is not None:
        power = spectral_power(eigenvalues, order / 2)
        symbol += (
            power * action(jax.jvp(rest, (u,), (bump,))[1]) / action(basis.multiply(power, bump))
        )
    least = 0.03 * action(basis.multiply(symbol, bump))  # type: ignore[arg-type]
    level = jnp.maximum(
        jnp.minimum(action(jnp.abs(damping) * bump), jnp.median(jnp.abs(damping))), least
    )
    D = jnp.sqrt(level / jnp.maximum(level, jnp.abs(damping)))
    return lambda r: D * basis.multiply(1 / (symbol + level), D * r)
