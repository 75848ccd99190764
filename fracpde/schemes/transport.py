"""div(b u) in a domain, as differences of the fluxes through the faces of `geometry/faces.py`.

With P the continuation of u to the cells without a node, it is Pᵀ div(b P u) over the weights. The
regional operators are made in the same way, so at a closed wall their fluxes balance face by face.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.arrays import Numbers, float_dtype, namespace, on_host
from .._runtime.compilation import compiled, on_host_if_known
from ..geometry.cut_cells import cut_cells
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasLattice
from ..operators.base import AbstractOperator
from .exterior.data import Given, surroundings_of, values_in_cells
from .lattice.continuation import Continuation


class Transport(AbstractOperator):
    """The assembled `Drift`. A flux is the sum of `weights` times the values at `points`."""

    grid: AbstractGrid
    to_cells: Continuation
    #: Each has an entry for the inner faces and, if they are open, one for the walls.
    sides: list[Numbers]
    points: list[Numbers]
    weights: list[Array]
    volumes: Array
    inflow: Array  # the value outside each wall

    is_linear = has_drift = True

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


def transport(grid: AbstractGrid, b: Numbers, exterior: Given, is_closed: bool) -> Transport:
    """For a velocity at the nodes, as (component, node). If it `is_closed`, nothing crosses."""
    if not callable(exterior):
        level = on_host(np.zeros((), float_dtype()) if exterior is None else exterior)
        return _assembled(grid.centred(), b, level, is_closed)
    around: Any = surroundings_of(grid)
    if isinstance(grid, HasLattice):
        by_walls = cut_cells(grid.lattice).indices[:, grid.finite_volumes().walls.sides[0]]
        cells = around.layer[0][around.probed[1][tuple(by_walls + around.rim)]]
    else:
        cells = around.outermost - len(around.ray.distances) + 1
    cells, places = np.unique(cells, return_inverse=True)
    return _assembled(grid.centred(), b, values_in_cells(grid, exterior, cells)[places], is_closed)


@on_host_if_known
def _assembled(grid: Any, b: Numbers, outside: Numbers, is_closed: bool) -> Transport:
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
