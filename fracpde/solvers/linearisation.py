"""The derivatives of a right-hand side, as the implicit solvers need them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.functions.traced import Traced
from .._core.memory import require_memory
from .._core.types import Number
from .base import State
from .term import Equation, RightHandSide, flatten, on_vectors, unflatten

#: The dense matrices that a step holds at once, as the compiler plans them.
MATRICES = 6


def check_size(solver: str, unknowns: int) -> None:
    """Refuse a state whose matrices would not fit."""
    require_memory(
        8 * MATRICES * unknowns**2,
        f"`{solver}`, with {MATRICES} dense matrices for {unknowns} unknowns,",
        "Leave `solver` out, or use the matrix-free solver `RKC()`.",
    )


def time_slope_of(rate: RightHandSide, t0: Array, t1: Array, y0: State) -> Array:
    """h ∂f/∂t. Of the operators, only those that change in time are asked."""
    part = rate.map(lambda equation: equation if equation.varies else equation.source_alone())
    if part.is_zero:
        return jnp.zeros((), flatten(y0).dtype)
    return _finite(jax.jvp(lambda t: flatten(part(t, y0)), (t0,), (t1 - t0,))[1])


def linearised(rate: RightHandSide, t0: Array, t1: Array, y0: State, active: np.ndarray) -> Array:
    """J on the `active` entries. Operators give their part, and the rest is differentiated."""
    y, rest = flatten(y0), rate.map(Equation.source_alone)
    h, g = jnp.asarray(t1 - t0, y.dtype), on_vectors(rest, y0)
    jacobian, gain = jnp.zeros((), y.dtype), None
    if not rest.is_zero:
        gain = unflatten(h * (g(t0, y) + g(t1, y)) / 2, y0)
        if len(active) == len(y):
            jacobian = jax.jacfwd(lambda v: g(t0, v))(y)
        else:
            jacobian = jax.jacfwd(lambda v: g(t0, y.at[active].set(v))[active])(y[active])
    for equation in rate.equations:
        jacobian -= rate.direction * equation.at(rate.direction * t0).operator_jacobian(y0, gain)
    return _finite(jacobian)


def _finite(x: Array) -> Array:
    """A source like √t or √u has no derivative at 0. The error estimate covers for its absence."""
    return jnp.where(jnp.isfinite(x), x, 0.0)


def active_entries(rate: RightHandSide, t: Number, y: State) -> np.ndarray:
    """The flat entries of the leaves that the rate depends on.

    The others are plain integrals, which need no place in the matrix. Under `BacksolveAdjoint`
    those are the derivatives in all parameters, a kernel's entries among them.
    """
    if rate.equations:
        return np.arange(len(flatten(y)))
    traced = Traced(lambda y: rate(t, y), y)
    flags = [
        np.full(leaf.size * (1 + jnp.iscomplexobj(leaf)), traced.reads(k))
        for k, leaf in enumerate(jax.tree.leaves(y))
    ]
    return np.flatnonzero(np.concatenate(flags)) if any(map(np.any, flags)) else np.arange(1)
