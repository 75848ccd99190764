"""Bochner's integral with its shortest times, which no grid resolves, replaced by a rule.

The operator is C2 ∫ e^(tΔ)[Φ(u(x) - u)](x) t^(-1-a) dt with a = sp/2. For t < δ the heat flow
of the kinked Φ behaves like t^(p/2) times a power series, which a few values at t ≥ δ determine.
The result is one more symbol of the discrete Laplacian, and it has no pole.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._core.special import upper_gamma_moment
from ...._core.types import Numbers
from ...base.capabilities import HasParities
from ...base.constants import semigroup_constant
from ...base.eigenbasis import Eigenbasis
from ...base.grid import AbstractGrid

Rule = tuple[Array, np.ndarray]  # weights, and times in units of δ


def corrected_symbol(grid: AbstractGrid, basis: Eigenbasis, s: Array, p: Array) -> Array:
    """The symbol for the spectral Laplacian.

    δ balances two errors: the kink of Φ, which is sharper for small p and wants δ ≫ h², and the
    truncated series. Its constants were fitted against the defining integral in the plane.
    """
    balanced = (0.7 + 4.6 / (1 + (p / 1.92) ** 6)) * min(
        refinement(grid) ** 1.3, refinement(grid) ** 0.5
    )
    cells = (balanced**6 + 0.4**6) ** (1 / 6)
    return _symbol(grid, basis, s, p, cells, short_time_rule(s, p, [1.0, 1.3, 1.6, 1.9]))


def monotone_symbol(grid: AbstractGrid, basis: Eigenbasis, s: Array, p: Array) -> Array:
    """The symbol for the three-point Laplacian. With one term it mixes positive heat kernels."""
    return _symbol(grid, basis, s, p, 0.6 * refinement(grid) ** 0.75, short_time_rule(s, p, [1.0]))


def refinement(grid: AbstractGrid) -> float:
    """The mean number of nodes on an axis, over the 128 at which δ was fitted."""
    return grid.size ** (1 / grid.dim) / 128


def split_time(grid: AbstractGrid, cells: Array | float) -> Array:
    """δ = cells·h², where h is the geometric mean of the spacings at the origin."""
    return cells * jnp.exp(2 * jnp.mean(jnp.log(central_spacings(grid))))


def central_spacings(grid: AbstractGrid) -> Numbers:
    """The length of the cells at the centre of each axis."""
    densities = [cast(HasParities, grid).densities(k, 1)[0] for k in range(grid.dim)]
    return grid.scales() / np.array(densities)


def short_time_rule(s: Array, p: Array, times: list[float]) -> Rule:
    """The weights ω_k k^(-p/2), where Σ_k ω_k k^j = 1 / (p/2 - a + j) for the first few j."""
    k = np.array(times)
    moments = 1 / (p * (1 - s) / 2 + np.arange(len(k), dtype=float))
    return np.linalg.inv(np.vander(k, increasing=True).T) @ moments * k ** (-p / 2), k


def _symbol(
    grid: AbstractGrid, basis: Eigenbasis, s: Array, p: Array, cells: Array | float, rule: Rule
) -> Array:
    """C2 δ^-a [z^a Γ(-a, z) - 1/a + Σ_k ω_k k^(-p/2) (e^(-kz) - 1)], with z = λδ."""
    delta = split_time(grid, cells)
    a, z = s * p / 2, delta * basis.eigenvalues(grid.scales())
    weights, times = rule
    short = jnp.expm1(-jnp.tensordot(z, times, 0)) @ weights
    return semigroup_constant(s, p) * delta**-a * (upper_gamma_moment(a, z) + short)
