"""The constants of the fractional p-Laplacian (del Teso, Gómez-Castro and Vázquez, 2021)."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


def integral_constant(dim: int, s: Array, p: Array) -> Array:
    """C1 = 2^σ Γ((n+σ)/2) π^(-n/2) C2, in front of the singular integral; σ = sp."""
    ratio = s * p * jnp.log(2.0) + gammaln((dim + s * p) / 2) - dim / 2 * jnp.log(jnp.pi)
    return jnp.exp(ratio) * semigroup_constant(s, p)


def semigroup_constant(s: Array, p: Array) -> Array:
    """C2 = σ √π 2^(2s-σ-2) / (Γ((p+1)/2) Γ(1-s)), in front of Bochner's integral."""
    gammas = jnp.exp(-gammaln((p + 1) / 2) - gammaln(1 - s))
    return s * p * jnp.sqrt(jnp.pi) * 2 ** (2 * s - s * p - 2) * gammas


def spectral_constant(s: Array, p: Array) -> Array:
    """C = Γ(-σ/2) C2, in front of (-Δ)^(σ/2). It is -1 at p = 2 and has poles at σ = 2, 4, ..."""
    a = s * p / 2
    return -jnp.pi / (jnp.sin(jnp.pi * a) * jnp.exp(gammaln(1 + a))) * semigroup_constant(s, p)
