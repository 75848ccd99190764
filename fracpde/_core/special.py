"""Functions that JAX lacks, differentiable in every argument. Known values stay on the host."""

import math

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from .arrays import is_traced, namespace
from .types import Number, Numbers

_TERMS = 6
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510])
_BERNOULLI /= [math.factorial(2 * k + 2) for k in range(len(_BERNOULLI))]


def log_gamma(x: Number) -> Numbers:
    """log Γ(x)."""
    if not is_traced(x):
        return scipy.special.gammaln(x)
    # XLA would otherwise write its long formula out again for each use of the result.
    return jax.lax.optimization_barrier(jax.scipy.special.gammaln(x))


def zeta(x: Array, a: ArrayLike = 1.0) -> Array:
    """Hurwitz's ζ(x, a) for -5 < x < 10, x ≠ 1, by the Euler-Maclaurin formula."""
    xp = namespace(x, a)
    x, a = (v[..., None] for v in xp.broadcast_arrays(x, a))
    edge, j = a + _TERMS, np.arange(2.0 * len(_BERNOULLI))[None]
    rising = xp.cumprod((x.reshape(-1, 1) + j) / edge.reshape(-1, 1), axis=1)[:, ::2]
    remainder = edge / (x - 1) + 1 / 2 + (rising @ _BERNOULLI).reshape(x.shape)
    head = (a + np.arange(_TERMS, dtype=float).reshape((1,) * (a.ndim - 1) + (-1,))) ** -x
    return head.sum(axis=-1) + (edge**-x * remainder)[..., 0]


def spectral_power(eigenvalues: Numbers, exponent: Numbers) -> Array:
    """λ^exponent, with value and derivatives zero at λ = 0."""
    xp, positive = namespace(eigenvalues, exponent), eigenvalues > 0
    return xp.where(positive, xp.where(positive, eigenvalues, 1.0) ** exponent, 0.0)


def smooth_step(x: Number) -> Array:
    """0 for x ≤ 0 and 1 for x ≥ 1, with three continuous derivatives."""
    x = namespace(x).clip(x, 0.0, 1.0)
    return x**4 * (35 + x * (-84 + x * (70 - 20 * x)))


def upper_gamma_moment(a: Array, z: Array) -> Array:
    """∫ (e^(-zt) - 1) t^(-1-a) dt over t > 1, which is z^a Γ(-a, z) - 1/a, for z ≥ 0.

    One integration by parts makes the integrand decay exponentially, and the trapezoid rule in
    v, with t = 1 + exp(v - e^-v), then converges geometrically for every a > 0.
    """
    step = 0.25
    v = np.arange(-4.0, 48.0, step).reshape(-1, 8)
    excess = np.exp(v - np.exp(-v))
    weights = step * excess * (1 + np.exp(-v)) * (1 + excess) ** -a

    # A few nodes at a time, so that the workspace stays a small multiple of z.
    @jax.checkpoint
    def add(total: Array, nodes: tuple[Array, Array]) -> tuple[Array, None]:
        t, weight = nodes
        return total + jnp.exp(-jnp.tensordot(z, t, 0)) @ weight, None

    integral, _ = jax.lax.scan(add, jnp.zeros_like(z), (jnp.asarray(1 + excess), weights))
    return (jnp.expm1(-z) - z * integral) / a
