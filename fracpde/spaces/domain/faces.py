"""The faces of the cells of a domain, and what a flux through each is made of.

At a face u is reconstructed to the seventh order and biased upwind, in the variable in which the
nodes are equally spaced. Towards a wall the order falls as the stencil runs out of cells.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..._core.arrays import combined_at
from ..._core.types import Numbers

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
#: Those cells, by their places from the one behind the face.
OFFSETS = np.arange(1 - REACH, REACH + 1)


class Faces(NamedTuple):
    """Some faces, at L = 1. The points are the cells, and then one outside for each wall."""

    #: As (side, face): the points behind and ahead.
    sides: np.ndarray
    #: As (place, face): the points that give u, and their shares for a flow in either direction.
    points: np.ndarray
    forwards: np.ndarray
    backwards: np.ndarray
    #: The sparse matrix from the components of a velocity, end to end, to the flow through each.
    flows: "scipy.sparse.csr_array"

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
    continuation: "scipy.sparse.csr_array"


def speed_into_walls(volumes: FiniteVolumes, b: Numbers) -> Numbers:
    """The largest outward component of a velocity, over any wall of half a cell or more."""
    areas = volumes.wall_areas.clip(min=volumes.wall_areas.max() / 2)
    return (volumes.walls.flow(b) / areas).max()


def padded(matrix: "scipy.sparse.csr_array") -> tuple[np.ndarray, np.ndarray]:
    """The columns and the entries of a sparse matrix with short rows, as (place, row)."""
    matrix = matrix.tocsr()
    starts, lengths = matrix.indptr[:-1], np.diff(matrix.indptr)
    places = np.arange(lengths.max(initial=1))[:, None]
    chosen = np.where(places < lengths[None], starts[None] + places, matrix.nnz)
    return np.append(matrix.indices, 0)[chosen].astype(np.int32), np.append(matrix.data, 0)[chosen]


def faces_between(
    points: np.ndarray, is_there: np.ndarray, flows: "scipy.sparse.csr_array"
) -> Faces:
    """The faces in the middle of lines of `points`, of which only some may be there."""
    behind, ahead = is_there[:REACH].sum(axis=0), is_there[REACH:].sum(axis=0)
    forwards = _UPWIND[np.minimum(behind, ahead + 1) - 1].T
    backwards = _UPWIND[np.minimum(ahead, behind + 1) - 1].T[::-1]
    return Faces(points[REACH - 1 : REACH + 1], points, forwards, backwards, flows)


def wall_faces(cells: np.ndarray, values: Numbers, flows: "scipy.sparse.csr_array") -> Faces:
    """What flows out has the `values` of u at the walls, and what flows in those outside."""
    (columns, shares), outside = padded(values), values.shape[1] + np.arange(len(cells))
    forwards = np.r_[shares, np.zeros((1, len(cells)))]
    backwards = np.r_[0 * shares, np.ones((1, len(cells)))]
    return Faces(np.array([cells, outside]), np.r_[columns, [outside]], forwards, backwards, flows)


def sparse_rows(points: np.ndarray, weights: np.ndarray, count: int) -> "scipy.sparse.csr_array":
    """The matrix with `count` columns whose rows have these `weights` at these `points`."""
    places, faces = np.nonzero(weights)
    entries = weights[places, faces], (faces, points[places, faces])
    return scipy.sparse.csr_array(entries, (points.shape[1], count))
