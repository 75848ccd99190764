"""The sum over pairs on one axis, with the kernel of the periodic function.

On a ring of P cells, two nodes that are d cells apart have all their images in

    g(d) = Σ_m |d + mP|^(-1-σ) = P^(-1-σ) (ζ(1+σ, d/P) + ζ(1+σ, 1 - d/P)),

with Hurwitz's ζ. Between Neumann walls the ring is the axis and its mirror image. The nearest few
neighbours get the same corrections as on the line.
"""

import numpy as np
from jax import Array

from ..._core.arrays import combined_at, namespace
from ..._core.special import spectral_power, zeta
from ..._core.types import Number, Numbers
from ..base.constants import integral_constant, spectral_constant
from ..base.grid import AbstractGrid
from ..pairs.kernels.base import AbstractKernel
from ..pairs.kernels.near_linear import on_one_axis
from ..pairs.kernels.quadrature import singularity_corrections
from ..pairs.layout import Layout
from ..pairs.scheme import AbstractCorrectedOnAxis, MonotoneOnAxis, Recipe


class RingKernel(AbstractKernel):
    """S_ij from a `table` with an entry for each distance around the ring."""

    table: Numbers

    def strip(self, layout: Layout, block: Numbers) -> Array:
        i, j = layout.pair_indices(block)
        table = namespace(self, block).asarray(self.table)
        direct = table[abs(i - j)]
        return direct if layout.is_ring else direct + table[i + j + 1]


class MonotoneOnRing(MonotoneOnAxis):
    """Quadrature alone."""

    def recipe(self, grid: AbstractGrid) -> Recipe:
        return _monotone


class CorrectedOnRing(AbstractCorrectedOnAxis):
    """The default."""

    def recipe(self, grid: AbstractGrid) -> Recipe:
        return _corrected


def _monotone(
    grid: AbstractGrid, layout: Layout, s: Numbers, p: Numbers, factor: Numbers
) -> RingKernel:
    table = _by_quadrature(grid.size, layout, s, p, 1.0, singularity_corrections(s, p))
    return RingKernel(factor * _unit(grid, s * p) * table)


def _corrected(
    grid: AbstractGrid, layout: Layout, s: Numbers, p: Numbers, factor: Numbers
) -> RingKernel:
    share, near_p, local = on_one_axis(s, p)
    table = _unit(grid, s * p) * _by_quadrature(grid.size, layout, s, p, 1 - share, local)
    period, xp = len(table), namespace(s, p)
    eigenvalues = (2 * np.pi * np.fft.rfftfreq(period)) ** 2
    symbol = spectral_constant(s, near_p) * spectral_power(eigenvalues, s * near_p / 2)
    table += share * _unit(grid, s * near_p) * xp.fft.irfft(symbol, period)
    return RingKernel(factor * table)


def _unit(grid: AbstractGrid, sigma: Numbers) -> Numbers:
    """From a kernel with lengths in cells, to S."""
    weight = 2 / grid.size
    return weight * (weight * grid.scales()[0]) ** -sigma


def _by_quadrature(
    N: int, layout: Layout, s: Numbers, p: Numbers, weight: Number, local: Numbers
) -> Numbers:
    """C1 (weight·g(d) + the `local` corrections). The entry for d = 0 is never used."""
    period, power = N if layout.is_ring else 2 * N, 1 + s * p
    d = np.maximum(np.arange(period, dtype=float), 1.0)
    # The two nearest images are taken out of ζ, where they would overflow for large σ.
    further = period**-power * (zeta(power, 1 + d / period) + zeta(power, 2 - d / period))
    table = weight * (d**-power + (period - d) ** -power + further)
    apart = np.arange(1, len(local) + 1)
    for side in (apart, -apart):
        table = combined_at("add", table, side % period, local * (1.0 * apart) ** -power)
    return integral_constant(1, s, p) * table
