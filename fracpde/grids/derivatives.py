"""The gradient, and the divergence as its negative adjoint.

Differentiating a flux directly has a spurious growing mode, and loses mass. The adjoint form
div F = -Dᵀ(w F)/w keeps mass to rounding, because D annihilates constants.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.arrays import float_dtype, on_device
from .._runtime.public import Module
from ..geometry.outside import Outside
from ..geometry.tensor import TensorAxes


class Derivatives(Module):
    """For each axis: the matrix D of the derivative at L = 1, and the weights; and the scales."""

    matrices: list[Array]
    weights: list[Array]
    scales: Array

    def gradient(self, u: Array) -> list[Array]:
        """The components of ∇u."""
        u -= u.ravel()[-1]  # so that a constant gives exactly 0
        return [_along(D, u, k) / self.scales[k] for k, D in enumerate(self.matrices)]

    def divergence(self, flux: list[Array]) -> Array:
        """div F, from the components of F."""
        total = jnp.zeros(())
        for k, (D, w, F) in enumerate(zip(self.matrices, self.weights, flux, strict=True)):
            w = w.reshape([-1 if j == k else 1 for j in range(F.ndim)])
            total -= _along(D.T, w * F, k) / (w * self.scales[k])
        return total


def _along(matrix: Array, u: Array, axis: int) -> Array:
    return jnp.moveaxis(jnp.tensordot(matrix, u, (1, axis)), 0, axis)


def spectral_derivatives(
    axes: TensorAxes, build: Callable[..., np.ndarray], *key: Any
) -> Derivatives:
    """The derivatives along axes on each of which, for N nodes, D is `build(N, *key)`."""
    matrices = [_cached(build, float_dtype(), len(rule.nodes), *key) for rule in axes.rules]
    weights = [on_device(rule.weights.astype(float_dtype())) for rule in axes.rules]
    return Derivatives(matrices, weights, on_device(axes.scales()))


@functools.lru_cache(maxsize=8)
def _cached(build: Callable[..., np.ndarray], dtype: np.dtype, *key: Any) -> Array:
    D = build(*key)
    np.fill_diagonal(D, 0.0)
    np.fill_diagonal(D, -D.sum(axis=1))
    with jax.ensure_compile_time_eval():
        return on_device(D.astype(dtype))


def lets_nothing_out(outside: Outside, F: np.ndarray) -> bool:
    """Whether a component of a flux falls faster than the area of a sphere grows."""
    areas = sum(x**2 for x in outside.axes.unit_coordinates()) ** ((outside.axes.dim - 1) / 2)
    return outside.decays(F) and outside.decays(F * areas, 1e-2)
