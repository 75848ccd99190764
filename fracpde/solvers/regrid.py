"""Letting the scale L grow as a solution spreads."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import brentq

from ..grids.base import AbstractGrid
from ..grids.log_radial import LogRadialGrid

_UNTRUSTED_NODES = 8  # at the end of a log grid, where the last node stands for all beyond


def half_width(grid: AbstractGrid, u: Array) -> Array:
    """The side, over L, of a cube as large as the set where u is above half its height."""
    height = jnp.abs(u - u.ravel()[-1])
    volume = jnp.sum(jnp.where(height > jnp.max(height) / 2, grid._unit_weights(), 0.0))
    return volume ** (1 / grid.dim)


class HasSpread(eqx.Module):
    """The Diffrax event that calls for a larger grid."""

    grid: AbstractGrid
    limit: Array

    def __init__(self, grid: AbstractGrid, u0: Array):
        # A log grid resolves every scale above L, so it needs only to keep its reach.
        growth, least = (30.0, 1.0) if isinstance(grid, LogRadialGrid) else (2.0, 0.1)
        self.grid, self.limit = grid, growth * jnp.maximum(half_width(grid, u0), least)

    def __call__(self, t: Any, y: Array, args: Any, **kwargs: Any) -> Array:
        return half_width(self.grid, y) > self.limit


def enlarge(grid: AbstractGrid, u: Array, order: float) -> tuple[AbstractGrid, Array]:
    """A grid of larger scale, and `u` on it with the same mass. `order` is sp."""
    if isinstance(grid, LogRadialGrid):
        return _enlarge_log_grid(grid, np.asarray(u), order)
    larger = grid.with_scale(2 * grid.L)
    v = np.asarray(grid.interpolate(u, *jnp.meshgrid(*larger.axes, indexing="ij")))
    w, mass = np.asarray(larger.weights), np.asarray(grid.integrate(u))
    # The defect arises at the outermost nodes, whose weights dwarf the rest. A constant shift puts
    # it back there, and changes the values least.
    shift = (mass - np.sum(w * v)) / w.sum()
    if np.iscomplexobj(v) or u.min() < 0 or mass == 0:
        return larger, jnp.asarray(v + shift)
    if (v + shift).min() < 0:
        shift = brentq(
            lambda c: np.sum(w * np.maximum(v + c, 0)) - mass, -v.max(), shift, xtol=1e-300
        )
    return larger, jnp.asarray(np.maximum(v + shift, 0))


def _enlarge_log_grid(
    grid: LogRadialGrid, u: np.ndarray, order: float
) -> tuple[AbstractGrid, Array]:
    """Grow about tenfold, by a whole number of steps so that the nodes of the tail coincide."""
    moved = min(round(np.log(10) / grid._step), grid.size // 2)
    larger = grid.with_scale(grid.L * np.exp(moved * grid._step))
    r, w = np.asarray(larger.axes[0]), np.asarray(larger.weights)
    masses = np.asarray(grid.weights) * u
    v = np.array(grid.interpolate(u, r))
    # The mass of the old end is spread over the new one, along the kernel's own tail.
    end = slice(-_UNTRUSTED_NODES - moved, None)
    profile = (r[end] / r[end][0]) ** -order
    profile[-1] /= -np.expm1(-order * grid._step)
    v[end] = masses[-_UNTRUSTED_NODES:].sum() * profile / profile.sum() / w[end]
    if u.min() >= 0:
        v = np.maximum(v, 0)
    return larger, jnp.asarray(v + (masses.sum() - w @ v) * np.abs(v) / (w @ np.abs(v) or 1.0))
