"""Letting the scale L grow as a solution spreads."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..grids.base import AbstractGrid
from ..grids.cotangent import Grid
from ..grids.log_radial import LogRadialGrid
from .problem import EvolutionProblem

_UNTRUSTED_NODES = 8  # at the end of an axis, where the last node stands for all beyond


def half_width(grid: AbstractGrid, u: Array) -> Array:
    """The side, over L, of a cube as large as the set where u is above half its height."""
    height = jnp.abs(u)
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


def check_regriddable(problem: EvolutionProblem, t_end: float) -> None:
    """Refuse a problem that a transfer to a larger grid would change."""
    grid, u0 = problem.op.grid, np.abs(problem.u0)
    if min(grid.shape) < _UNTRUSTED_NODES:
        raise ValueError(
            f"`regrid=True` needs {_UNTRUSTED_NODES} nodes or more on each axis; "
            f"received {grid.shape}."
        )
    for outermost, inner in grid._outer_faces(u0):
        if outermost.max() > max(0.9 * inner.max(), 1e-14 * u0.max()):
            raise ValueError(
                "`regrid=True` conserves mass, so `u0` must decay at infinity; it levels off at "
                f"{outermost.max():.3g}. Subtract that constant, which the operator ignores, or "
                "leave `regrid` out and choose a larger L."
            )
    if problem.source is None:
        return
    # A source sees only nodal values, so one that singles out nodes would be stretched with L.
    level = jnp.full_like(problem.u0, 0.618 * (u0.max() or 1.0))
    order = np.random.default_rng(0).permutation(u0.size)
    uneven = level.ravel() * (0.5 + order / u0.size)
    states = (level, 0 * level, uneven.reshape(u0.shape), uneven[order].reshape(u0.shape))
    for t in jnp.asarray(np.linspace(0, t_end, 17)):
        on_level, on_zero, on_uneven, on_shuffled = (
            np.broadcast_to(problem.source(t, u, problem.args), u0.shape).ravel() for u in states
        )
        faults = on_level - on_level[0], on_zero, on_shuffled - on_uneven[order]
        if np.abs(faults).max() > 1e-9 * np.abs([on_level, on_uneven]).max():
            raise ValueError(
                "`regrid=True` moves the nodes, so `source` must not depend on their positions or "
                "weights, as `grid.integrate` does, and must vanish where u does. Leave `regrid` "
                "out and choose a larger L."
            )


def enlarge(grid: AbstractGrid, u: Array, order: float) -> tuple[AbstractGrid, Array]:
    """A grid of larger scale, and `u` on it with the same mass. `order` is sp."""
    if isinstance(grid, LogRadialGrid):
        larger, v = _enlarge_log_grid(grid, np.asarray(u), order)
    else:
        larger, v = _double_scale(grid, np.asarray(u), order)
    if not np.iscomplexobj(v) and u.min() >= 0:
        v = np.maximum(v, 0)
    w = np.asarray(larger.weights)
    defect = np.asarray(grid.integrate(u)) - np.sum(w * v)
    return larger, jnp.asarray(v + defect * np.abs(v) / (np.sum(w * np.abs(v)) or 1.0))


def _double_scale(
    grid: AbstractGrid, u: np.ndarray, order: float
) -> tuple[AbstractGrid, np.ndarray]:
    """Interpolate one axis at a time, but move the outer cells' mass by their overlaps.

    Out there the interpolant is level, so it would make up mass at every doubling.
    """
    for axis, (x, w) in enumerate(grid._unit_rules()):
        line = grid if len(grid.shape) == 1 else Grid(len(x))
        rows = np.moveaxis(u, axis, -1)
        flat = rows.reshape(-1, len(x))
        v = np.array(jax.vmap(line._interpolate, (0, None))(jnp.asarray(flat), jnp.asarray(2 * x)))
        wider, count = 2.0**line.dim * w, min(_UNTRUSTED_NODES, len(x) // 4)
        ends = [len(x) - 1 - np.arange(count), np.arange(count)][: 1 + isinstance(grid, Grid)]
        # The mass beyond x falls like x^-order, so these edges are evenly spaced in mass.
        edges = np.r_[0, np.convolve(1 / x[::-1][: count + 1], [0.5, 0.5], "valid") ** order]
        beyond = np.clip((edges / 2**order - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)
        for end in ends:
            v[:, end] = (flat * w)[:, end] @ np.diff(beyond, axis=1) / wider[end]
        defect = (flat @ w - v @ wider) / len(ends)
        for end in ends:
            v[:, end] += np.outer(defect, np.diff(edges) / edges[-1] / wider[end])
        u = np.moveaxis(v.reshape(rows.shape), -1, axis)
    return grid.with_scale(2 * grid.L), u


def _enlarge_log_grid(
    grid: LogRadialGrid, u: np.ndarray, order: float
) -> tuple[AbstractGrid, np.ndarray]:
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
    return larger, v
