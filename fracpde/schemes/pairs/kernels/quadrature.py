"""The defining integral by direct quadrature, on the line and on radial grids."""

from typing import Any

import numpy as np
from jax import Array

from ...._runtime.arrays import namespace, stop_gradient
from ...._special import log_gamma, smooth_step, zeta
from ....geometry.tensor import Rule
from ....grids.base import AbstractGrid
from ....grids.capabilities import HasBoundaryLayer
from ....grids.product import AbstractProductGrid, as_product
from ...constants import integral_constant, spectral_constant
from ..layout import Layout
from .base import AbstractKernel
from .sphere import SphericalMean

_CORRECTED_NODES = 8


class QuadratureKernel(AbstractKernel):
    """S_ij = C1 w_i w_j |x_i - x_j|^(-n-σ) (weight + local_|i-j|), averaged over angles if radial.

    `local` holds the corrections for first and second neighbours. In a bounded domain the weights
    are given times (a_i + a_j)^(p-1), for the `units` a of `boundary_units`.
    """

    grid: AbstractProductGrid
    sigma: Array
    weight: Array
    local: Array
    beyond: Array
    mean: SphericalMean | None
    units: Array | None
    degree: Array  # p - 1

    def __init__(
        self,
        grid: AbstractGrid,
        s: Array,
        p: Array,
        weight: Array,
        local: Array,
        units: Array | None = None,
    ):
        self.units, self.degree = units, p - 1
        self.grid, self.sigma = as_product(grid), s * p
        constant = integral_constant(grid.dim, s, p) * grid.scales()[0] ** -self.sigma
        self.weight, self.local = constant * weight, constant * local
        self.beyond = self.weight * self.grid.beyond_last_node(self.sigma)
        is_line = grid.tensor.symmetry.has_mirror_images
        self.mean = None if is_line else SphericalMean(grid.dim, self.sigma)

    def strip(self, layout: Layout, block: Array) -> Array:
        xp = namespace(self, block)
        x, w = (xp.asarray(a) for a in self.grid.tensor.rules[0])
        i, j = layout.pair_indices(block)
        distance = xp.where(i == j, xp.abs(x[i]) + 1, self.grid.separation(i, j))
        rescaling: Any = 0.0
        if self.units is not None:
            rescaling = self.degree * xp.log(self.units[i] + self.units[j])
        if self.mean is None:
            plain = w[i] * w[j] * xp.exp(rescaling - (1 + self.sigma) * xp.log(distance))
        else:
            # Logarithms, because the weights and the kernel each span hundreds of decades.
            outer = xp.maximum(x[i], x[j])
            mean = self.mean(xp.where(i == j, 0.0, xp.log((x[i] + x[j]) / distance)))
            falloff = (self.grid.dim + self.sigma) * xp.log(outer) - rescaling
            plain = xp.exp(xp.log(w[i]) + xp.log(w[j]) - falloff + mean)
        apart, outermost = xp.abs(i - j), xp.abs(x) == x[-1]
        factor = self.weight + xp.where(outermost[i] | outermost[j], self.beyond, 0.0)
        factor += xp.where(apart == 1, self.local[0], xp.where(apart == 2, self.local[1], 0.0))
        return plain * factor


def boundary_units(grid: AbstractGrid, s: Array) -> Array | None:
    """In a bounded domain, the distance of each node from the boundary, at L = 1, to the power s.

    Solutions fall like that, so it is the natural unit for their differences. For large p the
    weights beside the boundary would overflow, and Φ would underflow, in any common unit.
    """
    if not isinstance(grid, HasBoundaryLayer):
        return None
    return grid.boundary_distances()[0].min(axis=1) ** stop_gradient(s)


def exterior_weights(grid: AbstractGrid, s: Array, p: Array, units: Array | float = 1.0) -> Array:
    """C1 ∫ |x - y|^(-n-σ) dy outside a bounded grid's domain, times units^(p-1), for each node x.

    That is C1/σ times the integral, over all directions, of the distance to the boundary to the
    power -σ.
    """
    xp = namespace(grid, s, p)
    assert isinstance(grid, HasBoundaryLayer)
    distances, solid_angles = grid.boundary_distances()
    log_distances = np.log(distances) + xp.log(grid.scales()[0])
    powers = xp.exp((p - 1) * xp.log(units).reshape(-1, 1) - s * p * log_distances)
    layer, places = grid.boundary_layer()
    factors = xp.append(_boundary_factors(layer, s, p), 1.0).take(places, mode="clip")
    return integral_constant(grid.dim, s, p) / (s * p) * factors * (powers @ solid_angles)


def _boundary_factors(layer: Rule, s: Array, p: Array) -> Array:
    """For the first nodes of a half-line, the factors on their exterior weights.

    The operator of d^s, with d the distance from the end, is zero for every p. The factors make the
    sum over the nodes say so too. Close to p = 1, where u all but jumps at the boundary, most of
    the flux would otherwise be lost within the first cell.
    """
    xp = namespace(s, p)
    d, w = layer
    i, j = np.ogrid[: min(_CORRECTED_NODES, len(d) // 4), : len(d)]
    ratios, apart = np.where(i == j, 2.0, d[j] / d[i]), np.abs(i - j)
    gaps, local = np.abs(ratios - 1), singularity_corrections(s, p)
    slopes = xp.abs(xp.expm1(s * np.log(ratios))) / gaps**s
    weights = np.sign(j - i) * w[j] / d[i] * (1 + (apart == 1) * local[0] + (apart == 2) * local[1])
    within = xp.sum(weights * slopes ** (p - 1) * gaps ** (-1 - s), axis=1)
    # Beyond the last cell, in the variable y = (end / d)^s.
    y, dy = (x[None] / 2 for x in np.polynomial.legendre.leggauss(24))
    y, near = y + 0.5, d[i] / (d[-1] * np.exp(w[-1] / d[-1] / 2))
    integrand = (1 - near**s * y) ** (p - 1) * (1 - near * y ** (1 / s)) ** (-1 - s * p)
    return xp.maximum(s * p * within + p * xp.sum(near**s * integrand * dy, axis=1), 0.0)


def singularity_corrections(s: Array, p: Array) -> Array:
    """The c_1, c_2 that cancel the two leading errors of skipping the singular point.

    In the grid's uniform variable, the energy's integrand is |t|^(ν-1) times a smooth even
    function of the separation t, with ν = p(1-s). By the generalised Euler-Maclaurin formula the
    errors of order h^ν and h^(ν+2) vanish when

        Σ_k c_k k^(ν-1) = -ζ(1-ν),    Σ_k c_k k^(ν+1) = -ζ(-1-ν).

    The second condition is given up as far as is needed to keep all weights non-negative, and
    both fade out for 3 < ν < 4, where the errors are negligible.
    """
    xp = namespace(s, p)
    nu = xp.minimum(p * (1 - s), 4.0)
    leading, following = -zeta(np.array([1.0, -1.0]) - nu)
    second = xp.maximum((following - leading) / (3 * 2 ** (nu - 1)), -0.9)
    return smooth_step(4 - nu) * xp.stack([leading - second * 2 ** (nu - 1), second])


def spectral_correction(s: Array, p: Array) -> Array:
    """The c_1, c_2 = 0 that cancel the error of order h^ν of the collocation kernel.

    That error is the weight C Z h^(1-σ) between neighbours, where

        Z = Γ(1+p) cos(π(1+p)/2)/π · [ π^(σ-p)/(σ-p)
            + (2π)^(-1-p) ∫_0^π k^σ (ζ(1+p, 1+k/2π) + ζ(1+p, 1-k/2π)) dk ].
    """
    xp = namespace(s, p)
    sigma = s * p
    t, weights = np.polynomial.legendre.leggauss(24)
    t, weights = (1 + t) / 2, weights / 2
    k, dk = np.pi * t**3, 3 * np.pi * t**2 * weights
    aliases = zeta(1 + p, 1 + np.stack([k, -k]) / (2 * np.pi)).sum(axis=0)
    bracket = (
        xp.pi ** (sigma - p) / (sigma - p) + (2 * xp.pi) ** (-1 - p) * (dk * k**sigma) @ aliases
    )
    Z = xp.exp(log_gamma(1 + p)) * xp.sin(xp.pi * (p - 2) / 2) / xp.pi * bracket
    return xp.stack([-spectral_constant(s, p) * Z / integral_constant(1, s, p), xp.zeros_like(Z)])
