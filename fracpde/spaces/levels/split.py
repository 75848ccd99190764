"""The split of Bochner's integral into a local term and a smooth kernel.

With a = sp/2, the operator is C2 ∫ F(t) t^(-1-a) dt, where F(t) = e^(tΔ)[Φ(u(x) - u)](x). For
small t, F = t^(p/2) (a₀ + a₁t + a₂t² + ...), and a₀ is the local p-Laplacian times a constant. The
times below δ are integrated by the rule that is exact for those three terms, with a₁ and a₂ from
F at two times just above δ. There is no pole and no extrapolation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import namespace
from ..._core.module import Module
from ..._core.special import log_gamma, smooth_step, spectral_power, upper_gamma_moment, zeta
from ..._core.types import Numbers
from ..base.capabilities import HasParities
from ..base.constants import semigroup_constant
from ..base.grid import AbstractGrid
from ..pairs.kernels.split import central_spacings, refinement, split_time
from . import long_cells
from .local import densities_at_faces

_TIMES = np.array([0.0, 1.0, 1.3])  # of the rule, in units of δ
_LINEAR_WINDOW = 0.01


class Split(Module):
    """op(u) = factor · (K Φ(u_i - u_j) - local · div(|∇u|^(p-2) ∇u)), with lengths in units of √δ.

    The rule is not exact at p = 2. Within `_LINEAR_WINDOW` of it, what it then misses is added:
    `linear_symbol` on u, and `linear_local` on its Laplacian, each with a smooth share.
    """

    factor: Numbers
    local: Array
    symbol: Array
    linear_local: Array
    linear_symbol: Array
    cells: Array  # to a length √δ, at the centre of each axis
    #: For the faces along each axis, the factor on the local term: see `long_cells.py`.
    boosts: list[Array]
    kink: Array
    floor: Numbers
    least_cells: Array  # between two levels

    def __init__(
        self, grid: HasParities, eigenvalues: Array, s: Numbers, p: Numbers, weight: Numbers
    ):
        delta = split_time(grid, _cells_in_delta(grid, p))
        z = delta * eigenvalues
        self.factor = weight * delta ** (-s * p / 2)
        self.cells = jnp.sqrt(delta) / central_spacings(grid)
        faces = [self.cells[k] * densities_at_faces(grid, k) for k in range(grid.dim)]
        lengths = long_cells.spacing_of_levels(1 / jnp.concatenate(faces), p)
        # The rule takes long to compile, so one call serves all that is wanted of it.
        wanted = jnp.concatenate([z.ravel(), long_cells.squared_wave_numbers(lengths).ravel()])
        (self.local, at_2), symbols = jax.vmap(_rule, (None, None, 0))(
            wanted, s, jnp.stack([p, 2.0])
        )
        self.symbol, symbol_at_2 = symbols[:, : z.size].reshape(2, *z.shape)
        share = smooth_step(1 - jnp.abs(p - 2) / _LINEAR_WINDOW)
        self.linear_local = share * at_2
        self.linear_symbol = share * (spectral_power(z, s) + symbol_at_2)
        self.kink = -zeta(-jnp.minimum(p, 4.0))
        missing = long_cells.missing_flux(
            lengths, symbols[0, z.size :].reshape(len(lengths), -1), jnp.minimum(p, 3.0), self.kink
        )
        # Above p = 2 it is a surplus, and does little harm. To take all of it back is unstable.
        boosts = 1 + smooth_step((2.4 - p) / 0.4) * jnp.maximum(missing / self.local, -0.5)
        self.boosts = jnp.split(boosts, np.cumsum([len(x) for x in faces])[:-1])
        self.floor = floor_of_levels(p)
        self.least_cells = 0.1 + 1.5 * smooth_step(2.5 - p)


def floor_of_levels(p: Numbers) -> Numbers:
    """The share of u's range below which the levels do not tell values apart."""
    finest = max(1e-6, 300 * float(jnp.finfo(p.dtype).eps))
    return finest ** (1 / namespace(p).clip(p - 0.5, 1.0, 3.0))


def _cells_in_delta(grid: AbstractGrid, p: Numbers) -> Array:
    """δ/h², which balances the kink of Φ, sharper for small p, against the series' truncation.

    The constants were fitted against the defining integral, for four functions on 128² nodes.
    """
    at_128 = 0.9 + 3.7 / (1 + ((p - 1) / 1.6) ** 3)
    cells = at_128 * min(refinement(grid), refinement(grid) ** 0.5)
    return (cells**4 + 0.7**4) ** 0.25


def _rule(z: Array, s: Numbers, p: Array) -> tuple[Array, Array]:
    """The weight of the local term, and the symbol of the kernel.

    With z = λδ and Σ_k ω_k k^j = 1/(p/2 - a + j), they are C2 ω₀ 2^(p-1) Γ((p+1)/2)/√π and

        C2 [z^a Γ(-a, z) - 1/a + Σ_k ω_k k^(-p/2) (e^(-kz) - 1)].
    """
    moments = 1 / (p * (1 - s) / 2 + np.arange(len(_TIMES)))
    weights = np.linalg.inv(np.vander(_TIMES, increasing=True).T) @ moments
    short = jnp.expm1(-jnp.tensordot(z, _TIMES[1:], 0)) @ (weights[1:] * _TIMES[1:] ** (-p / 2))
    gaussian = 2 ** (p - 1) * jnp.exp(log_gamma((p + 1) / 2)) / np.sqrt(np.pi)
    constant = semigroup_constant(s, p)
    return constant * weights[0] * gaussian, constant * (upper_gamma_moment(s * p / 2, z) + short)
