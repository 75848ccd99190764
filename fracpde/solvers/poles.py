"""A source that has an integrable pole just after a breakpoint or t = 0, such as (t - t₀)^(-β).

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

from .._core.types import Args, Fields, Numbers
from .term import Equation

_LAYER = 0.55  # the power of the machine's precision that is its width, over t₀
#: A source has no pole unless it changes by this share of itself over half of the layer.
_LEAST_CHANGE = 1e-3
_MARGIN = 1e-4  # that keeps the exponent of a pole from 0 and from 1


def without_poles(breakpoints: Numbers, first_layer: Array, equation: Equation) -> Equation:
    """The equation with a source that stays bounded after each of the `breakpoints`.

    After t = 0, where nothing is rounded, the layer has the width `first_layer`.
    """
    if (source := equation.source) is None:
        return equation

    def bounded(t: Array, u: Fields, args: Args) -> Array:
        start = jnp.max(jnp.where(breakpoints < t, breakpoints, 0.0))
        width = jnp.maximum(jnp.finfo(t.dtype).eps ** _LAYER * start, first_layer)
        is_in_layer = t < start + width

        def sampled() -> tuple[Any, Array]:
            times = start + width * np.array([1, 1 / 2, 1 / 4], t.dtype)
            fields, structure = jax.tree.flatten(lax.map(lambda x: source(x, u, args), times))
            excesses, have_poles = zip(*map(_excess, fields), strict=True)
            return jax.tree.unflatten(structure, excesses), jnp.array(have_poles).any()

        def none() -> tuple[Any, Array]:
            return jax.tree.map(jnp.zeros_like, u), jnp.array(False)

        excess, has_pole = lax.cond(is_in_layer, sampled, none)
        plain, rest = (
            source(jnp.where(has_pole, start + width, t), u, args),
            1 - (t - start) / width,
        )
        return jax.tree.map(lambda x, y: x + 2 * rest * y, plain, excess)

    return dataclasses.replace(equation, source=bounded)


def _excess(samples: Array) -> tuple[Array, Array]:
    """How far the mean over the layer exceeds the value at its end, and whether there is a pole.

    Without one it is 0, and for one that has no integral NaN.
    """
    last, (outer, inner) = samples[0], jnp.diff(samples, axis=0)
    squares = jnp.vdot(outer, outer).real
    has_pole = squares > _LEAST_CHANGE**2 * jnp.vdot(last, last).real
    ratio = jnp.where(has_pole, jnp.vdot(outer, inner).real, 1.5) / jnp.where(
        has_pole, squares, 1.0
    )
    has_pole &= ratio > 1 + _MARGIN
    ratio = jnp.where(has_pole, ratio, 1.5)
    beta = jnp.log2(ratio)
    excess = jnp.where(beta < 1 - _MARGIN, beta / ((ratio - 1) * (1 - beta)), jnp.nan) * outer
    return jnp.where(has_pole, excess, 0), has_pole
