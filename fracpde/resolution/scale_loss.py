"""The error of an operator, or of an evolution, as a function of the scale L."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import on_device
from .._compilation import compiled
from .._public import Module
from ..evolution.posing.probes import read_functions
from ..evolution.posing.problem import EvolutionProblem
from ..evolution.stepping.integration import Job
from ..evolution.stepping.settings import make_settings
from ..evolution.stepping.stepper import Status
from ..functions.pointwise import evaluate, sample
from ..grids.base import AbstractGrid
from ..monitor import locating
from ..monitor.placement import box_of
from ..operators.base import AbstractOperator


def widths(grid: AbstractGrid, f: Callable[..., Any]) -> np.ndarray:
    """For each axis, about the distance from the centre within which half of f's variation lies."""
    sampled = sample("f", f, *grid.coordinates())
    if (box := locating.search(grid, sampled, left_out=0.25)) is None:
        box = box_of(grid.tensor.nodes(), np.asarray(sampled.values), left_out=0.25)
    if box is None:
        raise ValueError(
            "`f` is constant on every point tried, so no scale is better than another."
        )
    distances = np.abs(box - np.array(grid.origin)[:, None]).mean(axis=1)
    return np.where(distances > 0, distances, 1.0)


def with_scales(op: AbstractOperator, scales: Array) -> AbstractOperator:
    """`op` with one scale for each axis."""
    return op.on_grid(op.grid.replace(L=on_device(scales.reshape(op.grid.L.shape))))


@compiled
def outcome(op: AbstractOperator, f: Callable[..., Any], t: Array | None) -> Array:
    """op(f), or f evolved to time t. An evolution that fails gives NaN."""
    u = op.grid.sample(f)
    if t is None:
        return op(u)
    problem = EvolutionProblem(op, u)
    options = {"adjoint": diffrax.ForwardMode(), "max_steps": 2000}
    settings = make_settings(problem, None, None, None, None, options)
    job = Job(problem, read_functions(problem, None), settings, None)
    end, _, _ = job.in_one_call(t[None])
    return jnp.where(end.status == Status.RUNNING, end.u, jnp.nan)


class Interpolant(Module):
    """Nodal values as a function of the coordinates."""

    grid: AbstractGrid
    values: Array

    def __call__(self, *coords: Array) -> Array:
        return self.grid.interpolate(self.values, *coords)


class ScaleLoss(Module):
    """log L ↦ the logarithm of the largest error at the nodes.

    An error taken at the nodes alone also vanishes when they miss the function. So a term is
    added for how badly they represent f on `probes`, points that stay where f lives.
    """

    op: AbstractOperator
    f: Callable[..., Any]
    t: Array | None
    target: Callable[..., Any]
    probes: AbstractGrid

    def __call__(self, log_scales: Array) -> Array:
        # A line search may try anything.
        op = with_scales(self.op, jnp.exp(jnp.clip(jnp.nan_to_num(log_scales), -50, 50)))
        grid, u = op.grid, op.grid.sample(self.f)
        nodes, points = (jnp.meshgrid(*g.axes, indexing="ij") for g in (grid, self.probes))
        difference = outcome(op, self.f, self.t) - evaluate("reference", self.target, *nodes)
        error = jnp.max(jnp.abs(difference) * self._emphasis(op, u))

        exact = self.probes.sample(self.f)
        height = jnp.abs(exact - grid.outside.far_value(exact))
        # Far down a tail, probes lie beyond the last node at no cost to the operator.
        presence = jnp.sqrt(height / jnp.max(height))
        missed = jnp.max(presence * jnp.abs(grid.interpolate(u, *points) - exact)) / jnp.max(height)
        size = jnp.max(jnp.abs(evaluate("reference", self.target, *points)))
        loss = jnp.log(error + size * (0.1 * missed + 10 * missed**2 + 1e-17))
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf)

    def _emphasis(self, op: AbstractOperator, u: Array) -> Array | float:
        """For p ≠ 2, op(f) is singular at extrema whatever L is, so nodes count by their slope."""
        if self.t is not None:
            return 1.0
        u, axes = lax.stop_gradient((u, op.grid.axes))
        partials = jnp.array([jnp.gradient(u, x, axis=k) for k, x in enumerate(axes)])
        slope = jnp.linalg.norm(partials, axis=0)
        return jnp.where(op.properties.has_cusps, slope / jnp.maximum(jnp.max(slope), 1e-300), 1.0)
