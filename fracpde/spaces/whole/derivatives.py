"""The gradient, and the divergence as its negative adjoint.

Differentiating a flux directly has a spurious growing mode, and loses mass. The adjoint form
div F = -Dᵀ(w F)/w keeps mass to rounding, because D annihilates constants.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import float_dtype, on_device, on_host, stop_gradient
from ..._core.warnings import refuse_on_this_grid
from ..axes.outside import Outside
from ..axes.tensor import TensorAxes
from ..base.grid import AbstractDerivatives
from ..monitor.checks import can_check

#: The share of div F by which the flux that is kept from leaving may change it.
_HARMLESS_OUTFLOW = 1e-3
_ESCAPING_FLUX = 1e-2  # the share of the largest flux that may pass the outermost sphere


class Derivatives(AbstractDerivatives):
    """For each axis: the matrix D of the derivative at L = 1, and the weights; and the scales."""

    matrices: list[Array]
    weights: list[Array]
    scales: Array

    def gradient(self, u: Array) -> list[Array]:
        u -= u.ravel()[-1]  # so that a constant gives exactly 0
        return [_along(D, u, k) / self.scales[k] for k, D in enumerate(self.matrices)]

    def divergence(self, flux: list[Array]) -> Array:
        total = jnp.zeros(())
        for k, (D, w, F) in enumerate(zip(self.matrices, self.weights, flux, strict=True)):
            w = w.reshape([-1 if j == k else 1 for j in range(F.ndim)])
            total -= _along(D.T, w * F, k) / (w * self.scales[k])
        return total

    def check_outflow(self, outside: Outside, flux: list[Array], divergence: Array) -> None:
        """Refuse a `divergence` that is wrong because it lets none of the flux out at infinity."""
        derivatives, flux, divergence = stop_gradient((self, flux, divergence))
        if not can_check(divergence):
            return
        if all(_lets_nothing_out(outside, np.asarray(F)) for F in flux):
            return
        direct = _direct_divergence(outside.axes, derivatives, flux)
        if np.abs(on_host(divergence) - direct).max() > _HARMLESS_OUTFLOW * np.abs(direct).max():
            refuse_on_this_grid(
                ValueError(
                    "The flux `F` does not decay at infinity, but `divergence` keeps the mass and "
                    "so lets none out. Subtract what `F` tends to, or add up parts of `gradient`: "
                    "for a front on the line, write `grid.gradient(F)`. If it does decay, raise L."
                )
            )


def _along(matrix: Array, u: Array, axis: int) -> Array:
    return jnp.moveaxis(jnp.tensordot(matrix, u, (1, axis)), 0, axis)


def spectral_derivatives(
    axes: TensorAxes, build: Callable[..., np.ndarray], *key: object
) -> Derivatives:
    """The derivatives along axes on each of which, for N nodes, D is `build(N, *key)`."""
    matrices = [_cached(build, float_dtype(), len(rule.nodes), *key) for rule in axes.rules]
    weights = [on_device(rule.weights.astype(float_dtype())) for rule in axes.rules]
    return Derivatives(matrices, weights, on_device(axes.scales()))


@functools.lru_cache(maxsize=8)
def _cached(build: Callable[..., np.ndarray], dtype: np.dtype, *key: object) -> Array:
    D = build(*key)
    np.fill_diagonal(D, 0.0)
    np.fill_diagonal(D, -D.sum(axis=1))
    with jax.ensure_compile_time_eval():
        return on_device(D.astype(dtype))


def _direct_divergence(axes: TensorAxes, derivatives: Derivatives, flux: list[Array]) -> np.ndarray:
    """div F from the gradients of its components, which holds whatever F tends to.

    A radial flux is odd in r, so there it is n G + r G', with the even function G = F/r.
    """
    if axes.symmetry.has_mirror_images:
        return np.sum([derivatives.gradient(F)[k] for k, F in enumerate(flux)], axis=0)
    r = axes.rules[0].nodes * np.asarray(derivatives.scales)[0]
    G = flux[0] / r
    return np.asarray(axes.dim * G + r * derivatives.gradient(G)[0])


def _lets_nothing_out(outside: Outside, F: np.ndarray) -> bool:
    """Whether a component of a flux falls faster than the area of a sphere grows."""
    areas = sum(x**2 for x in outside.axes.unit_coordinates()) ** ((outside.axes.dim - 1) / 2)
    return outside.decays(F) and outside.decays(F * areas, _ESCAPING_FLUX)
