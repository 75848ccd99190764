"""A source that has an integrable pole just after a breakpoint, such as (t - t₀)^(-β).

Rounding keeps the steps from following it closer than about 1e-9 t₀, and for β near 1 most of its
integral lies within that layer. So there it is replaced by a linear function with the same
integral, which three samples give if the source is a constant plus a power.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .term import Equation

_LAYER = 0.55  # the power of the machine's precision that is its width, over t₀
#: A source has no pole unless it changes by this share of itself over half of the layer.
_LEAST_CHANGE = 1e-3


def without_poles(breakpoints: Array, equation: Equation) -> Equation:
    """The equation with a source that stays bounded after each of the `breakpoints`."""
    if (source := equation.source) is None:
        return equation

    def bounded(t: Array, u: Any, args: Any) -> Any:
        start = jnp.max(jnp.where(breakpoints < t, breakpoints, 0.0))
        width, plain = jnp.finfo(t.dtype).eps ** _LAYER * start, source(t, u, args)

        def in_the_layer() -> Any:
            times = start + width * np.array([1, 1 / 2, 1 / 4], t.dtype)
            samples = lax.map(lambda time: source(time, u, args), times)
            rest = 1 - (t - start) / jnp.where(width > 0, width, 1.0)
            return jax.tree.map(lambda x, y: _linear(x, y, rest), plain, samples)

        return lax.cond(t < start + width, in_the_layer, lambda: plain)

    return dataclasses.replace(equation, source=bounded)


def _linear(plain: Array, samples: Array, rest: Array) -> Array:
    """The value where this share of the layer lies ahead. It is NaN if the pole has no integral."""
    last, (outer, inner) = samples[0], jnp.diff(samples, axis=0)
    squares = jnp.vdot(outer, outer).real
    has_pole = squares > _LEAST_CHANGE**2 * jnp.vdot(last, last).real
    ratio = jnp.where(has_pole, jnp.vdot(outer, inner).real, 1.5) / jnp.where(
        has_pole, squares, 1.0
    )
    has_pole &= ratio > 1 + 1e-4
    ratio = jnp.where(has_pole, ratio, 1.5)
    beta = jnp.log2(ratio)
    excess = jnp.where(beta < 1 - 1e-4, beta / ((ratio - 1) * (1 - beta)), jnp.nan) * outer
    return jnp.where(has_pole, last + 2 * rest * excess, plain)
