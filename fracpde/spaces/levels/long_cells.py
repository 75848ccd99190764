"""What the local term must add where the cells are much longer than √δ.

The split at the time δ suits the cells at the centre. Further out neither the nodes nor the levels
resolve the kernel, and the flux of the nearest pairs falls short by a share that vanishes only like
the cell's length to the power ν = p(1-s). For p < 2 the tail holds much of the mass, so over a long
run that shortfall slows the whole solution.

Where u is nearly linear, a kernel with the symbol m(θ²) has the flux A |∇u|^(p-2) ∇u, with

    A = -c ∫ m(θ²) θ^(-1-p) dθ over θ > 0,    c = Γ(1+p) sin(πp/2)/π.

Levels that lie a length ℓ apart fold all θ beyond π/ℓ back below it, and weight their neighbours by
1 + kink. Both change A by known amounts, and the local term makes up the difference.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.special import log_gamma, smooth_step, zeta
from ..._core.types import Numbers

_points, _weights = np.polynomial.legendre.leggauss(16)
#: A rule on (0, 1) that is dense near 0, where the symbol goes like a power.
_T, _DT = ((1 + _points) / 2) ** 2, (1 + _points) / 2 * _weights


def spacing_of_levels(cells: Array, p: Numbers) -> Array:
    """ℓ in cells of these lengths: one cell, and up to 1.4 below p = 2, where levels keep apart.

    That was fitted to the flux of self-similar profiles on radial grids, for 1.55 ≤ p ≤ 2.15.
    `python benchmarks/resolution.py regridded` checks it.
    """
    return cells * (1 + 0.4 * smooth_step((2.05 - p) / 0.45))


def squared_wave_numbers(spacing: Array) -> Array:
    """The θ² at which `missing_flux` needs the symbol."""
    return (jnp.pi / spacing[:, None] * np.r_[_T, 1 / _T][None]) ** 2


def missing_flux(spacing: Array, symbol: Array, p: Array, kink: Array) -> Array:
    """The part of A that is lost between levels of this `spacing`."""
    below, beyond = jnp.split(symbol, 2, axis=1)
    aliases = 2 ** (-1 - p) * zeta(1 + p, 1 + np.stack([_T, -_T]) / 2).sum(axis=0)
    folded = below @ (aliases * _DT) - beyond @ (_T ** (p - 1) * _DT)
    c = jnp.exp(log_gamma(1 + p)) * jnp.sin(jnp.pi * (2 - p) / 2) / jnp.pi
    at_neighbour = below @ (np.cos(np.pi * _T) * _DT) / spacing
    return c * (jnp.pi / spacing) ** -p * folded - kink * spacing ** (p + 1) * at_neighbour
