"""The preconditioner of a grid that has an eigenbasis."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import float_dtype, namespace
from ..._core.special import spectral_power
from ..._core.types import Numbers
from ...linalg.dense import LinearMap
from ..base.discretised import AbstractDiscretised
from ..base.eigenbasis import AbstractEigenbasis
from ..base.preconditioner import AbstractPreconditioner

#: Without a damping, the spectral one is shifted by this share of the operator's own size.
_LEAST_DAMPING = 0.03
_HIGHEST_MEASURED_ORDER = 4.0


class SpectralPreconditioner(AbstractPreconditioner):
    """r ↦ D (c (-Δ)^(order/2) + m)⁻¹ D r, with D² = m / max(m, |damping|).

    The operator is replaced by the power of -Δ that acts alike on a bump of the grid's scale. m is
    the damping where the nodes are, and D takes in what lies above that, as in a confining well.
    """

    basis: AbstractEigenbasis
    order: Numbers | None  # if it is unknown, a second bump measures it

    @classmethod
    def of(cls, basis: AbstractEigenbasis, order: Numbers | None) -> Self:
        """That for an operator with this `tail_order`."""
        return cls(basis, None if order is None else namespace(order).asarray(order, float_dtype()))

    def inverse(self, op: AbstractDiscretised, u: Array, damping: Array) -> LinearMap:
        grid, basis, (linear, rest) = op.grid, self.basis, op.split()
        symbol: Any = 0.0 if linear is None else jnp.abs(linear.symbols()).max(axis=0)
        bump = jnp.exp(-9 * sum(jnp.square(x) for x in grid.tensor.unit_coordinates()))

        def action(image: Array, bump: Array = bump) -> Array:
            return jnp.abs(grid.integrate(bump * image)) / grid.integrate(bump**2)

        sizes = jnp.abs(damping)
        if rest is not None:
            derivative, order = jax.linearize(rest.apply, u)[1], self.order
            # What a linear term does to a constant is a potential, which D takes in.
            local = derivative(jnp.ones_like(u)) if rest.is_affine else 0.0
            sizes, strength = sizes + jnp.abs(local), action(derivative(bump) - local * bump)
            if order is None:
                half = bump**4  # as wide
                ratio = action(derivative(half) - local * half, half) / strength
                order = jnp.clip(jnp.nan_to_num(jnp.log2(ratio)), 0, _HIGHEST_MEASURED_ORDER)
            power = spectral_power(basis.eigenvalues(grid.scales()), order / 2)
            symbol += power * strength / action(basis.multiply(power, bump))
        least = _LEAST_DAMPING * action(basis.multiply(symbol, bump))
        level = jnp.maximum(jnp.minimum(action(sizes * bump), jnp.median(sizes)), least)
        D = jnp.sqrt(level / jnp.maximum(level, sizes))
        return eqx.Partial(_between, D, basis, 1 / (symbol + level))


def _between(D: Array, basis: AbstractEigenbasis, multiplier: Array, r: Array) -> Array:
    return D * basis.multiply(multiplier, D * r)
