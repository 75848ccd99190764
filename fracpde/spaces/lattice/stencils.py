"""The faces and the differences of a lattice."""

import functools

import numpy as np
import scipy

from ..._core.types import Number
from ..domain.differences import best_formulas
from ..domain.faces import OFFSETS, REACH, FiniteVolumes, faces_between, sparse_rows, wall_faces
from .geometry.cut_cells import cubic_fits, cut_cells, rows, slopes
from .geometry.lattice import RIM, Lattice


@functools.lru_cache(maxsize=2)
def finite_volumes(lattice: Lattice) -> FiniteVolumes:
    """The faces of all cells that the region touches, each as far as it is open.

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
        inner=faces_between(points, np.concatenate(is_there, axis=1), step * flows),
        walls=wall_faces(cut, at_walls, step * (rows(cells.areas[cut]) @ divergence - outwards)),
        wall_areas=step * np.hypot(*closure[:, cut]),
        continuation=cells.continuation,
    )


def _flows(lattice: Lattice, axis: int) -> "scipy.sparse.csr_array":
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
    plain = sparse_rows(nodes, shares.reshape(-1, 1) * is_plain, lattice.size)
    # On the others, by Gauss's rule of two points.
    halves = np.outer(lengths[~is_plain] / 12**0.5, np.eye(2)[across])
    means = sum(cubic_fits(lattice, middles[~is_plain] + x)[0] for x in (halves, -halves)) / 2
    return plain + rows(lengths).tocsc()[:, ~is_plain] @ means


def _along(picture: np.ndarray, beyond: Number, axis: int, is_face: np.ndarray) -> np.ndarray:
    """The values of a picture on the line through each face, as (place, face)."""
    wider, inner = np.pad(picture, REACH, constant_values=beyond), (slice(REACH, -REACH),) * 2
    return np.array([np.roll(wider, -k, axis)[inner][is_face] for k in OFFSETS])


@functools.lru_cache(maxsize=4)
def differences(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours and their weights, in units of a cell."""
    numbers, steps = np.pad(lattice.numbers, 2, constant_values=lattice.size), np.arange(5)[:, None]
    i, j = lattice.indices[:, None]
    neighbours = np.array([numbers[i + steps, j + 2], numbers[i + 2, j + steps]])
    weights = np.array([best_formulas(x < lattice.size) for x in neighbours])
    return neighbours.clip(max=lattice.size - 1), weights
