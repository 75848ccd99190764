"""Newton's method for the self-similar profile."""

import math
from collections.abc import Iterator

import numpy as np

from .._checks import SolverError
from .._doubts import warn
from ..grids.base import sphere_area
from ..grids.log_radial import MAX_VOLUME_DECADES, LogRadialGrid
from ..grids.size import Size, Smoothing
from ..operators.p_laplacian import FractionalPLaplacian

# Fifth-order values at the edge after a node, from nodes -1 to 3: the drift blows inwards.
_UPWIND = np.array([-3, 27, 47, -13, 2]) / 60
_SIZES = (320, 640, 1280)
_MAX_ITERATIONS = 400
_TOLERANCE = 1e-2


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
    core = 10 ** -(0.5 + min(3.0, 4 * max(p - 2, 0)))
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
    lost = dim * beta * 10 ** (-decades * (tail - dim))
    if max(change, lost) > _TOLERANCE:
        warn(
            f"The profile for dim = {dim}, s = {s}, p = {p} is uncertain by about "
            f"{max(change, lost):.0%} at the origin: the grid does not resolve it."
        )
    return grid.with_scale(core * math.exp(-log_shrink)), log_F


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


def _newton(
    grid: LogRadialGrid, s: float, p: float, log_v: np.ndarray, pace: float
) -> tuple[np.ndarray, float]:
    """Solve op(v) = b div(x v) + c v for log v, b and c, with v held at the origin and near r = 1.

    Conservation makes c vanish. Steps start as implicit Euler steps in time, which are safe far
    from the solution, and lengthen into Newton's.
    """
    smoothing = Smoothing(Size.of(grid, np.exp(log_v)), np.asarray(1e-8), 1.0, 1e-8)
    op = FractionalPLaplacian(grid, s, p).assemble().smoothed(smoothing)
    D, N, w = _divergence_matrix(grid), grid.size, np.asarray(grid.weights)
    held = np.eye(N + 2)[[0, int(np.searchsorted(grid.axes[0], 1.0))]]
    v = np.exp(log_v)
    drift = (w * v) @ np.asarray(op(v)) / ((w * v) @ (D @ v))
    damping, previous = 1.0, np.zeros(N + 2)
    for _ in range(_MAX_ITERATIONS):
        v = np.exp(log_v)
        jacobian = (np.asarray(op.jacobian(v)) - drift * D) * v / v[:, None]
        residual = (np.asarray(op(v)) - drift * (D @ v)) / v
        jacobian[np.diag_indices(N)] += drift / pace - residual
        system = np.block([[jacobian, -drift * np.c_[D @ v / v, np.ones(N)]], [held]])
        rows = 1 / np.abs(system).max(axis=1)
        step = np.linalg.solve(rows[:, None] * system, -rows * np.r_[residual, 0, 0])
        size = np.abs(step[:-1]).max()
        if not size < 1:
            pace /= 4
            continue
        # For p < 2 Newton's method overshoots where v is flat, and then swings to and fro.
        swinging = step @ previous < -0.3 * previous @ previous
        damping, previous = damping / 2 if swinging else min(1.0, 1.3 * damping), step
        log_v, drift = log_v + damping * step[:N], drift * math.exp(damping * step[N])
        if size < 1e-6 and pace > 100:
            return log_v, drift
        pace = min(pace * min(max(0.4 / size, 0.7), 5.0), 1e8)
    raise SolverError(
        f"The profile for dim = {grid.dim}, s = {s}, p = {p} did not converge. Evolve on a "
        "`LogRadialGrid` with `regrid=True` and use `SelfSimilarity.rescale` instead."
    )
