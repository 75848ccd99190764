"""The power iteration, for the eigenvalue of largest size."""

import jax.numpy as jnp
from jax import Array, lax

from .dense import LinearMap


def power_iteration(A: LinearMap, start: Array, count: int) -> tuple[Array, Array]:
    """For each of `count` iterations, the factor by which the largest entry grows, and the real
    part of the Rayleigh quotient."""

    def iterate(v: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        growth = jnp.abs(image := A(v)).max()
        real_part = jnp.vdot(v, image).real / jnp.vdot(v, v).real
        return jnp.where(growth > 0, image / growth, v).astype(v.dtype), (growth, real_part)

    return lax.scan(iterate, start, length=count)[1]
