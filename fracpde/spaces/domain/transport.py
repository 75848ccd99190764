"""div(b u) in a domain, as differences of the fluxes through the faces of faces.py.

With P the continuation of u to the cells without a node, it is Pᵀ div(b P u) over the weights. The
regional operators are made in the same way, so at a closed wall their fluxes balance face by face.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import namespace
from ..._core.compilation import compiled, on_host_if_known
from ..._core.types import Numbers
from ..base.discretised import AbstractDiscretised
from ..base.grid import AbstractGrid
from .continuation import Continuation


class Transport(AbstractDiscretised):
    """The discretised `Drift`. A flux is the sum of `weights` times the values at `points`."""

    grid: AbstractGrid
    to_cells: Continuation
    #: Each has an entry for the inner faces and, if they are open, one for the walls.
    sides: list[Numbers]
    points: list[Numbers]
    weights: list[Array]
    volumes: Array
    inflow: Array  # the value outside each wall

    is_affine = True

    def apply(self, u: Array) -> Array:
        return _apply(self, u)


@compiled
def _apply(op: Transport, u: Array) -> Array:
    values = jnp.concatenate([op.to_cells(u), op.inflow.astype(u.dtype)])
    total = jnp.zeros_like(values)
    for (behind, ahead), points, weights in zip(op.sides, op.points, op.weights, strict=True):
        flux = sum(w * values[i] for w, i in zip(weights, points, strict=True))
        total = total.at[behind].add(flux).at[ahead].subtract(flux)
    return op.to_cells.transposed(total[: -len(op.inflow)]) / op.volumes


@on_host_if_known
def transport(grid: Any, b: Numbers, outside: Numbers, is_closed: bool) -> Transport:
    """For a velocity at the nodes, as (component, node), and the values `outside` the walls."""
    xp, volumes = namespace(grid, b, outside), grid.finite_volumes()
    faces = [volumes.inner] if is_closed else [volumes.inner, volumes.walls]
    flows = [x.flow(b)[None] for x in faces]
    return Transport(
        grid=grid,
        to_cells=Continuation.of(volumes.continuation),
        sides=[x.sides for x in faces],
        points=[x.points for x in faces],
        weights=[
            flow * xp.where(flow > 0, x.forwards, x.backwards).astype(b.dtype)
            for x, flow in zip(faces, flows, strict=True)
        ],
        volumes=grid.L * grid.unit_weights(),
        inflow=outside + xp.zeros(len(volumes.wall_areas), b.dtype),
    )
