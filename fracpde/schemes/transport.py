"""div(b u) in a domain, as differences of the fluxes through the faces of the cells.

At a face u is taken to third order and biased upwind, in the variable in which the nodes are
equally spaced. What flows in has the exterior's value, and what flows out that of the last node.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.arrays import Numbers, float_dtype, namespace, on_host
from .._runtime.compilation import compiled, on_host_if_known
from ..geometry.cut_cells import cut_cells, openings
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasLattice
from ..grids.differences import on_lattice
from ..operators.base import AbstractOperator
from .exterior.data import Given, surroundings_of, values_in_cells

#: The shares of the second node upwind, of the first, and of the first downwind.
_THIRD_ORDER, _FIRST_ORDER = np.array([-1, 5, 2, 0]) / 6, np.array([0, 1.0, 0, 0])


class _Faces(NamedTuple):
    """The faces across one axis, at L = 1. Beyond the nodes are points that hold the exterior."""

    #: As (place, face): the two points behind each face, and the two ahead.
    points: np.ndarray
    areas: np.ndarray
    #: As (place, face): -1 for the mirror image of a node of a radial axis, and else 1.
    signs: np.ndarray
    #: At a face on the boundary, the share of the first node in what flows in. It is not 0 where
    #: the true boundary lies off the face.
    offsets: Any = 0.0
    #: For faces that a wall cuts: as (side, axis, face), the cells from each of the two nodes to
    #: the middle of what is open. It is NaN for a whole face.
    reaches: Any = None


class Transport(AbstractOperator):
    """The assembled `Drift`. A flux is the sum of `weights` times the values at `points`."""

    grid: AbstractGrid
    points: list[Numbers]
    weights: list[Array]
    volumes: Array
    inflow: Array  # the values of the points beyond the nodes

    is_linear = has_drift = True

    def apply(self, u: Array) -> Array:
        return _apply(self, u)


@compiled
def _apply(op: Transport, u: Array) -> Array:
    values = jnp.concatenate([u, op.inflow.astype(u.dtype)])
    total = jnp.zeros_like(values)
    for points, weights in zip(op.points, op.weights, strict=True):
        flux = jnp.sum(weights * values[points], axis=0)
        total = total.at[points[1]].add(flux).at[points[2]].subtract(flux)
    return total[: len(u)] / op.volumes


def transport(grid: AbstractGrid, b: Numbers, exterior: Given, is_closed: bool) -> Transport:
    """For a velocity at the nodes, as (component, node). If it `is_closed`, nothing crosses."""
    if not callable(exterior):
        level = on_host(np.zeros((), float_dtype()) if exterior is None else exterior)
        return _assembled(grid.centred(), b, level, is_closed)
    around: Any = surroundings_of(grid)
    if isinstance(grid, HasLattice):
        margin = slice(around.rim - 2, 2 - around.rim)
        cells = around.layer[0][around.probed[1][margin, margin].ravel()]
    else:
        cells = (around.outermost - len(around.ray.distances) + 1)[[0, -1]]
    cells, places = np.unique(cells, return_inverse=True)
    return _assembled(grid.centred(), b, values_in_cells(grid, exterior, cells)[places], is_closed)


@on_host_if_known
def _assembled(grid: AbstractGrid, b: Numbers, outside: Numbers, is_closed: bool) -> Transport:
    xp, count = namespace(grid, b, outside), grid.size
    faces = (
        [_of_axis(grid)]
        if grid.axis_count == 1
        else (_of_walls if is_closed else _of_lattice)(grid)
    )
    weights = []
    for k, (points, areas, signs, offsets, reaches) in enumerate(faces):
        is_node = points < count
        speeds = (b[k][points.clip(max=count - 1)] * (signs * _to_faces(is_node))).sum(axis=0)
        if reaches is not None:
            neighbours, differences = on_lattice(grid.lattice)  # type: ignore[attr-defined]
            slopes = (differences * b[k][neighbours]).sum(axis=1)
            sides = zip(points[1:3], np.nan_to_num(reaches), strict=True)
            first, second = (b[k][i] + (slopes[:, i] * way).sum(axis=0) for i, way in sides)
            speeds = xp.where(np.isnan(reaches[0, 0]), speeds, (first + second) / 2)
        forwards = np.where(is_node[1] & is_node[2], _THIRD_ORDER[:, None], _FIRST_ORDER[:, None])
        lean = np.outer([0, -1, 1, 0], offsets)
        backwards = forwards[::-1] - lean * ~is_node[2][None]
        forwards = forwards + lean * ~is_node[1][None]
        shares = xp.where(speeds[None] > 0, forwards, backwards)
        is_open = (is_node[1] & is_node[2]) | (not is_closed)
        if is_closed:  # no value lies beyond a wall, so the first node stands for it
            first = xp.where(speeds[None] > 0, _FIRST_ORDER[:, None], _FIRST_ORDER[::-1, None])
            centred = xp.where(speeds > 0, is_node[0], is_node[3])[None]
            shares = xp.where(centred, shares, (first * 2 / 3) + first[::-1] / 3)
        weights.append(shares * (speeds * areas * is_open)[None])
    beyond = max(count, *(x.points.max() for x in faces)) + 1 - count
    return Transport(
        grid=grid,
        points=[x.points for x in faces],
        weights=weights,
        volumes=grid.L * grid.unit_weights(),
        inflow=outside[:beyond] if outside.ndim else xp.full(beyond, outside),
    )


def _to_faces(is_node: np.ndarray) -> np.ndarray:
    """The weights that take a velocity from the nodes about a face to it."""
    formulas = np.array(
        [[-1, 9, 9, -1], [0, 8, 8, 0], [-8, 24, 0, 0], [0, 0, 24, -8], [0, 16, 0, 0], [0, 0, 16, 0]]
    )
    fits = ((formulas != 0)[:, :, None] <= is_node[None]).all(axis=1)
    return formulas[fits.argmax(axis=0)].T / 16


def _of_lattice(grid: Any) -> list[_Faces]:
    lattice, found = grid.lattice, []
    numbers = np.pad(lattice.numbers, 2, constant_values=lattice.size)
    own = lattice.size + np.arange(numbers.size).reshape(numbers.shape)
    numbers, nodes = np.where(numbers < lattice.size, numbers, own).ravel(), lattice.indices + 2
    nodes = np.ravel_multi_index(tuple(nodes), own.shape)
    for axis, stride in enumerate((own.shape[1], 1)):
        behind = np.unique([nodes - stride, nodes])
        points = numbers[behind[None] + stride * np.arange(-1, 3)[:, None]]
        areas = np.full(len(behind), 2 / lattice.N)
        first = points[1:3].min(axis=0)
        reach = (lattice.depths / np.abs(lattice.normals[:, axis]).clip(min=1e-9))[first]
        offsets = 1 - 0.5 / reach.clip(0.1, 1.0)
        found.append(_Faces(points, areas, np.ones(points.shape), offsets))
    return found


def _of_walls(grid: Any) -> list[_Faces]:
    """Those of all cells that the region touches, each as far as it is open.

    On a staircase, a flow along a curved wall would pile up at every step. A cell without a node
    belongs to the nearest one.
    """
    lattice, found = grid.lattice, []
    owners = np.where(cut_cells(lattice).areas > 1e-9, lattice.nearest, lattice.size)
    owners, is_node = np.pad(owners, 2, constant_values=lattice.size), np.pad(lattice.is_node, 2)
    for axis in range(2):
        lengths, middles = openings(lattice, axis)
        points, are_nodes = (
            np.array([np.roll(x, -k, axis)[2:-2, 2:-2] for k in range(-1, 3)])
            for x in (owners, is_node)
        )
        is_face = (points[1:3] < lattice.size).all(axis=0) & (points[1] != points[2])
        points, is_whole = (
            points[:, is_face],
            (are_nodes.all(axis=0) & (lengths > 1 - 1e-9))[is_face],
        )
        reaches = middles[is_face].T[None] - lattice.indices[:, points[1:3]].swapaxes(0, 1)
        reaches[..., is_whole] = np.nan
        areas = 2 / lattice.N * lengths[is_face]
        found.append(_Faces(points, areas, np.ones(points.shape), reaches=reaches))
    return found


def _of_axis(grid: AbstractGrid) -> _Faces:
    tensor, count = grid.tensor, grid.size
    places = np.arange(count + 1)[None] + np.arange(-2, 2)[:, None]
    points = np.where(places < count, places, count + 1)
    if tensor.symmetry.has_mirror_images:
        return _Faces(np.where(places < 0, count, points), np.ones(count + 1), places**0)
    # With these areas, the divergence of the position is exactly the dimension.
    radii = tensor.unit_points(0, np.arange(1, count + 1) / count)
    areas = np.r_[0, grid.dim * np.cumsum(tensor.rules[0].weights) / radii]
    signs = np.where(places < 0, -1, 1)
    return _Faces(np.where(places < 0, -1 - places, points), areas, signs)
