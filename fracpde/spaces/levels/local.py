"""The local p-Laplacian, which stands for the nearest pairs.

It is in flux form, with the whole gradient at each face by fourth-order differences in the grid's
uniform variable. The divergence is the exact transpose of the normal difference, so mass is kept.
Each stencil pairs its points from the middle outwards, so mirror images round alike.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._core.types import Numbers
from ..base.capabilities import HasParities
from ..nonlinearity.power import Power

#: The share of the curvature that stands in for a vanishing gradient. More costs digits at peaks.
CURVATURE = 0.05
_GHOSTS = 3


def extended(grid: HasParities, u: Array) -> Array:
    """`u` continued past the ends of every axis. Where that is evenly, fluxes continue oddly."""
    for axis, N in enumerate(u.shape):
        u = u.take(grid.tensor.extension(axis).indices(N, _GHOSTS), axis, mode="clip")
    return _kept(u)


def _kept(x: Array) -> Array:
    """Fused into each of the stencils that read it, `x` would be compiled and computed often."""
    return lax.optimization_barrier(x)


def _window(x: Array, axis: int, width: int) -> list[Array]:
    count = x.shape[axis] - width + 1
    return [lax.slice_in_dim(x, k, k + count, axis=axis) for k in range(width)]


def _middle(x: Array, shape: list[int]) -> Array:
    start = [(have - want) // 2 for have, want in zip(x.shape, shape, strict=True)]
    return lax.slice(x, start, np.add(start, shape).tolist())


def _staggered(x: Array, axis: int) -> Array:
    a, b, c, d = _window(x, axis, 4)
    return (27 * (c - b) - (d - a)) / 24


def _centred(x: Array, axis: int) -> Array:
    a, b, _, c, d = _window(x, axis, 5)
    return (8 * (c - b) - (d - a)) / 12


def _halfway(x: Array, axis: int) -> Array:
    a, b, c, d = _window(x, axis, 4)
    return (9 * (b + c) - (a + d)) / 16


def least_floor(u: Array) -> float:
    """For u of size one, a gradient whose fourth power has derivatives that do not overflow."""
    return float(jnp.finfo(u.dtype).tiny) ** 0.08


def _densities(grid: HasParities, axis: int, count: int) -> np.ndarray:
    """Over that at the centre, the density of the nodes at `count` points about the middle."""
    return grid.densities(axis, count) / grid.densities(axis, 1)


def densities_at_faces(grid: HasParities, axis: int) -> np.ndarray:
    """Those at the faces whose fluxes `p_laplacian` takes. None is below that of the last node."""
    N = grid.shape[axis]
    return np.maximum(_densities(grid, axis, N + 3), _densities(grid, axis, N)[0])


def p_laplacian(
    grid: HasParities,
    u: Array,
    cells: Array,
    boosts: list[Array],
    floors: tuple[Array, Array],
    power: Power,
    less: Array,
) -> Array:
    """div((boost·g^(p-2) - less) ∇u), with lengths in units of √δ and `power` for z^((p-2)/4).

    `cells` is the number of cells to that unit at the centre of each axis, and `boosts` has a
    factor for each face along it. Near a critical point the nearest pairs feel the curvature rather
    than the gradient, so

        g⁴ = |∇u|⁴ + (CURVATURE · Σ_k u_kk²)² + floor⁴.

    The floor is a difference across a face, so as a gradient it falls where the cells are long.
    Far out along an axis, cells are long and thin, and for p < 2 nearly all the stiffness is in
    their long faces. A thin cell is little resistance, though. So there the floor rises with the
    square of the cell's aspect, from the first of `floors` to the second.
    """
    axes, wide = range(u.ndim), extended(grid, u)

    def along(k: int, values: Numbers) -> PyTree:
        return values.reshape([-1 if j == k else 1 for j in axes])

    def density(k: int, count: int) -> Array:
        """The cells to a unit length, at `count` points about the middle of axis k."""
        return cells[k] * along(k, _densities(grid, k, count))

    def per_length(change: Array, k: int, order: int = 1) -> Array:
        """A difference along axis k as a derivative."""
        return density(k, change.shape[k]) ** order * change

    def bending(k: int) -> Array:
        a, b, c = _window(wide, k, 3)
        return _middle(per_length(a + c - 2 * b, k, 2), [N + 4 for N in u.shape]) ** 2

    partial = [_kept(per_length(_centred(wide, k), k)) for k in axes]
    rounding = _kept((CURVATURE * sum(map(bending, axes[1:]), bending(0))) ** 2)

    def flux(k: int) -> Array:
        faces = [N + 3 * (j == k) for j, N in enumerate(u.shape)]
        normal = _middle(per_length(_staggered(wide, k), k), faces)
        across = sum(_middle(_halfway(partial[j], k), faces) ** 2 for j in axes if j != k)
        before, after = _window(rounding, k, 2)
        length = functools.reduce(jnp.maximum, (1 / density(j, faces[j]) for j in axes if j != k))
        aspect = lax.stop_gradient(density(k, faces[k]) * length)
        thinning = along(k, densities_at_faces(grid, k))
        floor = (
            jnp.maximum(thinning * jnp.clip(floors[0] * aspect**2, *floors), least_floor(u)) ** 4
        )
        fourth = _kept((normal**2 + across) ** 2 + _middle(before + after, faces) / 2 + floor)
        return normal * (along(k, boosts[k]) * power(fourth) - less)

    # XLA would compute a flux anew for each stencil that reads it, but not across a branch.
    lost = [jnp.full([N + 3 * (j == k) for j, N in enumerate(u.shape)], jnp.nan) for k in axes]
    fluxes = lax.cond(floors[0] > 0, lambda: list(map(flux, axes)), lambda: lost)
    first, *rest = (per_length(_staggered(fluxes[k], k), k) for k in axes)
    return sum(rest, first)
