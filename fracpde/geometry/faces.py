"""The faces of the cells of a domain, and what a flux through each is made of.

At a face u is reconstructed to the seventh order and biased upwind, in the variable in which the
nodes are equally spaced. Towards a wall the order falls as the stencil runs out of cells.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._runtime.arrays import Numbers, combined_at
from .cut_cells import cubic_fits, cut_cells, rows, slopes
from .lattice import RIM, Lattice
from .tensor import TensorAxes

#: The cells on each side of a face that its flux may use.
REACH = 4
#: By the number of cells upwind: the shares of the cells about a face, for a flow from the first to
#: the last. With only one, the mean of the two sides would let a flow along a wall grow.
_UPWIND = np.array(
    [
        np.array([0, 0, 0, 2, 1, 0, 0, 0]) / 3,
        np.array([0, 0, -1, 5, 2, 0, 0, 0]) / 6,
        np.array([0, 2, -13, 47, 27, -3, 0, 0]) / 60,
        np.array([-3, 25, -101, 319, 214, -38, 4, 0]) / 420,
    ]
)
_OFFSETS = np.arange(1 - REACH, REACH + 1)


class Faces(NamedTuple):
    """Some faces, at L = 1. The points are the cells, and then one outside for each wall."""

    #: As (side, face): the points behind and ahead.
    sides: np.ndarray
    #: As (place, face): the points that give u, and their shares for a flow in either direction.
    points: np.ndarray
    forwards: np.ndarray
    backwards: np.ndarray
    #: The sparse matrix from the components of a velocity, end to end, to the flow through each.
    flows: Any

    def flow(self, b: Numbers) -> Numbers:
        """That through each face, of a velocity at the nodes."""
        matrix = self.flows.tocoo()
        terms = matrix.data.astype(b.dtype) * b.ravel()[matrix.col]
        return combined_at("add", np.zeros(matrix.shape[0]), matrix.row, terms)


class FiniteVolumes(NamedTuple):
    """The faces between cells, and the `walls`, whose flows are outwards."""

    inner: Faces
    walls: Faces
    wall_areas: np.ndarray
    #: The rows that continue u to the cells without a node, as a sparse matrix.
    continuation: Any


def along_axis(axes: TensorAxes) -> FiniteVolumes:
    """Those of an interval or a ball. Past the centre of a ball u is even, and a velocity odd."""
    (count,), is_radial = axes.shape, not axes.symmetry.has_mirror_images
    places = np.arange(count - 1)[None] + _OFFSETS[:, None]
    points = np.where(places < 0, -1 - places, places).clip(max=count - 1)
    is_there = (places < count) & (is_radial | (places >= 0))
    areas = np.ones(count)
    if is_radial:  # with these, the divergence of the position is exactly the dimension
        radii = axes.unit_points(0, np.arange(1, count + 1) / count)
        areas = axes.dim * np.cumsum(axes.rules[0].weights) / radii
    speeds = _sparse(points, _midway(is_there) * np.where(places < 0, -1, 1), count)
    inner = _between(points, is_there, rows(areas[:-1]) @ speeds)
    # The last cells are so short that their own values serve at the walls.
    ends, signs = (
        (np.array([count - 1]), [1.0]) if is_radial else (np.array([0, count - 1]), [-1.0, 1.0])
    )
    at_walls = scipy.sparse.eye_array(count, format="csr")[ends]
    walls = _walls(ends, at_walls, rows(signs * areas[ends]) @ at_walls)
    return FiniteVolumes(inner, walls, areas[ends], scipy.sparse.csr_array((0, count)))


@functools.lru_cache(maxsize=2)
def of_lattice(lattice: Lattice) -> FiniteVolumes:
    """Those of all cells that the region touches, each as far as it is open.

    On a staircase, a flow along a curved wall would pile up at every step.
    """
    cells, step = cut_cells(lattice), 2 / lattice.N
    count, gradient = len(cells.areas), slopes(cells.numbers, len(cells.areas))
    identity = scipy.sparse.eye_array(count, format="csr")
    lines, is_there, openness, closure = [], [], np.zeros(count), np.zeros((2, count))
    for axis, lengths in enumerate(cells.faces):
        is_face = lengths > 0
        lines.append(_along(cells.numbers, count, axis, is_face).clip(max=count - 1))
        # A cell counts only if the way to it is open.
        is_open = _along(is_face, False, axis, is_face)[:-1]
        behind, ahead = is_open[REACH - 1 :: -1].cumprod(0), is_open[REACH - 1 :].cumprod(0)
        is_there.append(np.r_[behind[::-1], ahead] > 0)
        for side, sign in ((lines[-1][REACH - 1], 1), (lines[-1][REACH], -1)):
            openness[side] += lengths[is_face]
            closure[axis, side] += sign * lengths[is_face]
    points = np.concatenate(lines, axis=1)
    flows = scipy.sparse.block_diag([_flows(lattice, axis) for axis in (0, 1)], "csr")
    # What leaves through a wall is the divergence over its cell, less what the other faces take.
    cut = np.flatnonzero((openness < 4 - 1e-9) | (cells.areas < 1))
    outwards = (identity[points[REACH - 1]] - identity[points[REACH]]).T.tocsr()[cut] @ flows
    divergence = scipy.sparse.hstack(cubic_fits(lattice, cells.indices[:, cut].T)[1:])
    depths, normals = (x[tuple(cells.indices[:, cut] + RIM)] for x in lattice.survey)
    at_walls = identity[cut] - sum(rows(depths * normals[:, k]) @ gradient[k][cut] for k in (0, 1))
    return FiniteVolumes(
        inner=_between(points, np.concatenate(is_there, axis=1), step * flows),
        walls=_walls(cut, at_walls, step * (rows(cells.areas[cut]) @ divergence - outwards)),
        wall_areas=step * np.hypot(*closure[:, cut]),
        continuation=cells.continuation,
    )


def _flows(lattice: Lattice, axis: int) -> Any:
    """The matrix from nodal values to their integrals over the faces across one axis.

    It is of fourth order. With less, an incompressible flow along a slanted wall would gather u.
    """
    cells, across = cut_cells(lattice), 1 - axis
    is_face, wider = cells.faces[axis] > 0, np.pad(lattice.numbers, 1, constant_values=lattice.size)
    lengths, middles = cells.faces[axis][is_face], cells.middles[axis][is_face]
    lines = [
        _along(np.roll(wider, k, across)[1:-1, 1:-1], lattice.size, axis, is_face)
        for k in (-1, 0, 1)
    ]
    nodes = np.concatenate([x[REACH - 2 : REACH + 2] for x in lines])
    is_plain = (nodes < lattice.size).all(axis=0) & (lengths > 1 - 1e-9)
    shares = np.outer([0, 1, 0], [-1, 9, 9, -1]) / 16 + np.outer([1, -2, 1], [0, 1, 1, 0]) / 48
    plain = _sparse(nodes, shares.reshape(-1, 1) * is_plain, lattice.size)
    # On the others, by Gauss's rule of two points.
    halves = np.outer(lengths[~is_plain] / 12**0.5, np.eye(2)[across])
    means = sum(cubic_fits(lattice, middles[~is_plain] + x)[0] for x in (halves, -halves)) / 2
    return plain + rows(lengths).tocsc()[:, ~is_plain] @ means


def speed_into_walls(volumes: FiniteVolumes, b: Numbers) -> Numbers:
    """The largest outward component of a velocity, over any wall of half a cell or more."""
    areas = volumes.wall_areas.clip(min=volumes.wall_areas.max() / 2)
    return (volumes.walls.flow(b) / areas).max()


def padded(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the entries of a sparse matrix with short rows, as (place, row)."""
    matrix = matrix.tocsr()
    starts, lengths = matrix.indptr[:-1], np.diff(matrix.indptr)
    places = np.arange(lengths.max(initial=1))[:, None]
    chosen = np.where(places < lengths[None], starts[None] + places, matrix.nnz)
    return np.append(matrix.indices, 0)[chosen].astype(np.int32), np.append(matrix.data, 0)[chosen]


def _along(picture: np.ndarray, beyond: Any, axis: int, is_face: np.ndarray) -> np.ndarray:
    """The values of a picture on the line through each face, as (place, face)."""
    wider, inner = np.pad(picture, REACH, constant_values=beyond), (slice(REACH, -REACH),) * 2
    return np.array([np.roll(wider, -k, axis)[inner][is_face] for k in _OFFSETS])


def _between(points: np.ndarray, is_there: np.ndarray, flows: Any) -> Faces:
    behind, ahead = is_there[:REACH].sum(axis=0), is_there[REACH:].sum(axis=0)
    forwards = _UPWIND[np.minimum(behind, ahead + 1) - 1].T
    backwards = _UPWIND[np.minimum(ahead, behind + 1) - 1].T[::-1]
    return Faces(points[REACH - 1 : REACH + 1], points, forwards, backwards, flows)


def _walls(cells: np.ndarray, values: Any, flows: Any) -> Faces:
    """What flows out has the `values` of u at the walls, and what flows in those outside."""
    (columns, shares), outside = padded(values), values.shape[1] + np.arange(len(cells))
    forwards = np.r_[shares, np.zeros((1, len(cells)))]
    backwards = np.r_[0 * shares, np.ones((1, len(cells)))]
    return Faces(np.array([cells, outside]), np.r_[columns, [outside]], forwards, backwards, flows)


def _midway(is_there: np.ndarray) -> np.ndarray:
    """The weights that interpolate to each face, by a cubic if there is room."""
    cubic, linear = np.pad([[-1, 9, 9, -1], [0, 8, 8, 0]], [(0, 0), (REACH - 2,) * 2]) / 16
    return np.where(is_there[REACH - 2] & is_there[REACH + 1], cubic[:, None], linear[:, None])


def _sparse(points: np.ndarray, weights: np.ndarray, count: int) -> Any:
    places, faces = np.nonzero(weights)
    entries = weights[places, faces], (faces, points[places, faces])
    return scipy.sparse.csr_array(entries, (points.shape[1], count))
