"""The self-similar profile, as a steady state in self-similar variables."""

import math
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import on_device, on_host
from .._core.checks import SolverError
from .._core.types import Numbers
from ..linalg.bordered import Border
from ..operators.p_laplacian import FractionalPLaplacian
from ..spaces.axes.symmetry import sphere_area
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.size import Size, Smoothing
from ..spaces.whole.log_radial import MAX_VOLUME_DECADES, LogRadialGrid
from .newton import AbstractEquations, find_root

# Fifth-order values at the edge after a node, from nodes -1 to 3: the drift blows inwards.
_UPWIND = np.array([-3, 27, 47, -13, 2]) / 60
_SIZES = (320, 640, 1280, 2560)
_TOLERANCE = 1e-2
_EVOLVE_INSTEAD = (
    "Evolve on a `LogRadialGrid` with `regrid=True` and use `SelfSimilarity.rescale` instead."
)


def steady_profile(
    dim: int, s: float, p: float, beta: float, tail: float
) -> tuple[LogRadialGrid, np.ndarray]:
    """A grid, and log F on it, for the F of unit mass with op(F) = β div(x F).

    The width of F ranges over dozens of decades with s and p. So the equation is solved for a
    profile of unit height and an unknown drift, and scaling then gives F.
    """
    # Far enough out to leave a negligible mass, within what floating point can hold.
    decades = min(
        max(8 / (tail - dim), 6.0) + 0.5 / s, 85 / tail, MAX_VOLUME_DECADES / max(dim, 2) - 8
    )
    # The mass that lies beyond changes F(0) by this share.
    if (lost := dim * beta * 10 ** (-decades * (tail - dim))) > _TOLERANCE:
        raise ValueError(
            f"`p` = {p} is so close to p_c, or `s` = {s} so small, that the tail of the profile "
            f"holds mass beyond the range of floating point: F(0) would be off by about "
            f"{min(lost, 1):.0%}. Raise p or s."
        )
    core = 10 ** -_decades_of_peak(s, p)
    grids = (LogRadialGrid(N, core, dim, 10**decades) for N in _SIZES)
    previous = -math.inf  # log F(0) on the grid before
    for grid, log_v, drift in _solutions(grids, s, p, tail):
        mass = np.asarray(grid.weights) @ np.exp(log_v)
        log_shrink = beta * math.log(beta * mass ** (p - 2) / drift)
        log_F = log_v + dim * log_shrink - math.log(mass)
        if max(abs(log_F[0]), abs(log_shrink) + dim * decades * math.log(10)) > 700:
            raise ValueError(
                f"`p` = {p} is so close to p_c, or `s` so small, that the profile leaves the range "
                f"of floating point: F(0) is about 1e{log_F[0] / math.log(10):.0f}."
            )
        change, previous = abs(math.expm1(log_F[0] - previous)), log_F[0]
        if change < _TOLERANCE:
            break
    else:
        raise SolverError(
            f"The profile for dim = {dim}, s = {s}, p = {p} still changes by {change:.0%} at the "
            f"origin on {_SIZES[-1]} nodes. {_EVOLVE_INSTEAD}"
        )
    return grid.with_scale(core * math.exp(-log_shrink)), log_F


def _decades_of_peak(s: float, p: float) -> float:
    """How many decades below its half-width the profile must be resolved.

    For p > 2 it has a cusp. For small s its peak is made of scales that range over many decades.
    """
    of_cusp, of_small_s = min(3.0, 4 * max(p - 2, 0)), min(5.0, max(0.25 / s - 0.5, 0))
    return 0.5 + max(of_cusp, of_small_s)


def _solutions(
    grids: Iterator[LogRadialGrid], s: float, p: float, tail: float
) -> Iterator[tuple[LogRadialGrid, np.ndarray, float]]:
    """Each grid with its log v and its drift. The solution on one is the guess on the next."""
    grid = next(grids)
    log_v, drift = _newton(grid, s, p, -tail * np.log(np.hypot(1, np.asarray(grid.axes[0]))), 0.1)
    yield grid, log_v, drift
    for finer in grids:
        guess = np.asarray(grid.interpolate(log_v, finer.axes[0]))
        grid, (log_v, drift) = finer, _newton(finer, s, p, guess, 10.0)
        yield grid, log_v, drift


def _divergence_matrix(grid: LogRadialGrid) -> np.ndarray:
    """div(x v) as a difference of fluxes, so that it conserves mass as the operator does."""
    N, r, w = grid.size, np.asarray(grid.axes[0]), np.asarray(grid.weights)
    flux = np.sum([weight * np.eye(N - 1, N, k) for k, weight in enumerate(_UPWIND, -1)], axis=0)
    flux[-4:] = 0.0
    flux = flux * sphere_area(grid.dim) * r**grid.dim
    # The upwind node takes up what makes a constant exact. That settles both ends of the grid.
    flux += (grid.dim * np.cumsum(w)[:-1] - flux.sum(axis=1))[:, None] * np.eye(N - 1, N, 1)
    return np.diff(flux, axis=0, prepend=0.0, append=0.0) / w[:, None]


class _Profile(AbstractEquations):
    """op(v) = b div(x v) + c v for log v, log b and c, with v held at the origin and near r = 1.

    Each equation is divided by its v, and conservation makes c vanish.
    """

    op: AbstractDiscretised
    divergence: Array
    held: Array  # two nodes
    held_values: Array
    least_tolerance: ClassVar[float] = 1e-8

    def _smoothed(self, smoothing: Numbers) -> AbstractDiscretised:
        return self.op.smoothed(Smoothing(Size.unknown(self.op.grid), smoothing, 1.0, smoothing))

    def residual(self, x: Array, smoothing: Numbers) -> Array:
        v, drift = jnp.exp(x[:-2]), jnp.exp(x[-2])
        balance = (
            self._smoothed(smoothing).apply(v) - drift * self.divergence @ v
        ) / v - drift * x[-1]
        return jnp.concatenate([balance, x[self.held] - self.held_values])

    def jacobian(self, x: Array, smoothing: Numbers) -> Array:
        op, v, drift = self._smoothed(smoothing), jnp.exp(x[:-2]), jnp.exp(x[-2])
        J = (op.jacobian(v) - drift * self.divergence) * v[None, :] / v[:, None]
        return J - jnp.diag((op.apply(v) - drift * self.divergence @ v) / v)

    def border(self, x: Array, smoothing: Numbers) -> Border:
        v, drift = jnp.exp(x[:-2]), jnp.exp(x[-2])
        columns = -drift * jnp.stack([self.divergence @ v / v + x[-1], jnp.ones_like(v)])
        return Border(columns, jax.nn.one_hot(self.held, len(v)))

    def mass_matrix(self, x: Array, smoothing: Numbers) -> Array:
        return jnp.where(jnp.arange(len(x)) < len(x) - 2, jnp.exp(x[-2]), 0.0)

    def size(self, change: Array, x: Array) -> Array:
        return jnp.max(jnp.abs(change[:-1]))

    def longest_step(self) -> float:
        return 1.0


def _newton(
    grid: LogRadialGrid, s: float, p: float, log_v: np.ndarray, pace: float
) -> tuple[np.ndarray, float]:
    """log v and b. The first step is one of `pace` in time, which is safe far from the solution."""
    op, D, w = (
        FractionalPLaplacian(grid, s, p)._discretised(),
        _divergence_matrix(grid),
        grid.host_weights(),
    )
    held, v = np.array([0, np.searchsorted(grid.tensor.nodes()[0], 1.0)]), np.exp(log_v)
    drift = (w * v) @ np.asarray(op.apply(v)) / ((w * v) @ (D @ v))
    equations = _Profile(op, *map(on_device, (D, held, log_v[held])))
    root = on_host(find_root(equations, np.r_[log_v, np.log(drift), 0.0], 1 / pace))
    if not root.converged:
        raise SolverError(
            f"The profile for dim = {grid.dim}, s = {s}, p = {p} did not converge. "
            f"{_EVOLVE_INSTEAD}"
        )
    return root.x[:-2], math.exp(root.x[-2])
