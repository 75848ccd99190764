"""The defining integral by direct quadrature, on the line and on radial grids."""

from typing import Any

import numpy as np
from jax import Array

from ...._core.arrays import namespace
from ...._core.special import log_gamma, smooth_step, zeta
from ...._core.types import Numbers
from ...base.constants import integral_constant, spectral_constant
from ...base.grid import AbstractGrid
from ...base.product import AbstractProductGrid, as_product
from ..layout import Layout
from .base import AbstractKernel
from .sphere import SphericalMean

#: The neighbours on either side whose weights may change, and the most that one of them may lose.
_NEIGHBOURS, _MOST_TAKEN = 12, 0.9


class QuadratureKernel(AbstractKernel):
    """S_ij = C1 w_i w_j |x_i - x_j|^(-n-σ) (weight + local_|i-j|), averaged over angles if radial.

    `local` holds the corrections for the nearest few neighbours. In a bounded domain the weights
    are given times (a_i + a_j)^(p-1), for some `units` a of u at the nodes.
    """

    grid: AbstractProductGrid
    sigma: Numbers
    weight: Numbers
    local: Numbers
    beyond: Array
    mean: SphericalMean | None
    units: Array | None
    degree: Numbers  # p - 1

    def __init__(
        self,
        grid: AbstractGrid,
        s: Numbers,
        p: Numbers,
        weight: Numbers,
        local: Numbers,
        units: Array | None = None,
    ):
        self.units, self.degree = units, p - 1
        self.grid, self.sigma = as_product(grid), s * p
        constant = integral_constant(grid.dim, s, p) * grid.scales()[0] ** -self.sigma
        self.weight, self.local = constant * weight, constant * local
        self.beyond = self.weight * self.grid.beyond_last_node(self.sigma)
        self.mean = SphericalMean(grid.dim, self.sigma) if grid.tensor.symmetry.is_radial else None

    def strip(self, layout: Layout, block: Numbers) -> Array:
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
        apart, outermost = xp.abs(i - j), xp.abs(x) == xp.abs(x).max()
        factor = self.weight + xp.where(outermost[i] | outermost[j], self.beyond, 0.0)
        return plain * (factor + by_distance(self.local, apart))


def by_distance(corrections: Numbers, apart: Array) -> Array:
    """The correction of each pair of nodes that are so many places `apart`."""
    xp = namespace(corrections, apart)
    return xp.pad(corrections, 1).take(apart, mode="clip")


def singularity_corrections(s: Numbers, p: Numbers) -> Array:
    """The c_1, ..., c_K that cancel the three leading errors of skipping the singular point.

    In the grid's uniform variable, the energy's integrand is |t|^(ν-1) times a smooth even
    function of the separation t, with ν = p(1-s). By the generalised Euler-Maclaurin formula the
    error of order h^(ν+j) vanishes when

        Σ_k c_k k^(ν-1+j) = -ζ(1-ν-j),    for j = 0, 2 and 4.

    For s near 1, c_1 is large, and the others must make up for it with no weight turning negative.
    So c_1 and c_K are eliminated, and the one condition that is left is met by taking from the
    second neighbours as much as they can spare, then from the third, and so on. All of it fades out
    for 3 < ν < 4, where the errors are negligible.
    """
    xp, K = namespace(s, p), _NEIGHBOURS
    nu, k = xp.minimum(p * (1 - s), 4.0), np.arange(2.0, K)
    zeroth, second, fourth = -zeta(np.array([1.0, -1.0, -3.0]) - nu)
    wanted = fourth - (1 + K**2) * second + K**2 * zeroth
    yields = k ** (nu - 1) * (k**2 - 1) * (K**2 - k**2)
    left = wanted - _MOST_TAKEN * (xp.cumsum(yields) - yields)
    between = -xp.clip(left / yields, np.where(k == 2, -np.inf, 0.0), _MOST_TAKEN)
    last = (second - zeroth - between @ (k ** (nu - 1) * (k**2 - 1))) / (K ** (nu - 1) * (K**2 - 1))
    others = xp.append(between, xp.maximum(last, -_MOST_TAKEN))
    first = zeroth - others @ np.arange(2.0, K + 1) ** (nu - 1)
    return smooth_step(4 - nu) * xp.append(first, others)


def spectral_correction(s: Numbers, p: Numbers) -> Array:
    """The c_1, c_2 that cancel the errors of order h^ν and h^(ν+2) of the collocation kernel.

    They have the moments Σ_k c_k k^(ν-1+j) = -C Z(p+j) / C1, for j = 0 and 2, where

        Z(q) = Γ(1+q) cos(π(1+q)/2)/π · [ π^(σ-q)/(σ-q)
            + (2π)^(-1-q) ∫_0^π k^σ (ζ(1+q, 1+k/2π) + ζ(1+q, 1-k/2π)) dk ].
    """
    xp = namespace(s, p)
    sigma, q = s * p, p + np.array([0.0, 2.0])
    t, weights = np.polynomial.legendre.leggauss(24)
    t, weights = (1 + t) / 2, weights / 2
    k, dk = np.pi * t**3, 3 * np.pi * t**2 * weights
    aliases = zeta(1 + q[None, None], 1 + np.stack([k, -k])[..., None] / (2 * np.pi)).sum(axis=0)
    bracket = xp.pi ** (sigma - q) / (sigma - q) + (2 * xp.pi) ** (-1 - q) * (
        (dk * k**sigma) @ aliases
    )
    cosines = np.array([1.0, -1.0]) * xp.sin(xp.pi * (p - 2) / 2)  # exactly zero at p = 2
    Z = xp.exp(log_gamma(1 + q)) * cosines / xp.pi * bracket
    zeroth, second = -spectral_constant(s, p) * Z / integral_constant(1, s, p)
    c_2 = (second - zeroth) / (3 * 2 ** (p - sigma - 1))
    return xp.pad(xp.stack([(4 * zeroth - second) / 3, c_2]), (0, _NEIGHBOURS - 2))
