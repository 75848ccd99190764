"""The cells of a lattice for an operator that stays within the region.

There u does not vanish at the boundary, so the energy E is summed over every cell that the region
touches, each with its true area. Those cells get their values from the nodes, as P u, and the
operator is the gradient of E(P u). P does two things:

- It continues u linearly to the cells that have no node.
- The nodes have equal weights, but stand for the unequal areas w. So u is moved along a flow F with
  div F = w - mean(w), by less than a cell. Then Σ w (P u)² = mean(w) Σ u² to second order.

So the operator is symmetric and keeps the mass in the grid's own weights, and its eigenvalues are
those of the true region to second order.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from .cut_cells import cut_cells
from .lattice import Lattice


class ClosedCells(NamedTuple):
    """The cells that the region touches and their neighbours, laid out as a `Lattice` is."""

    shape: tuple[int, ...]
    indices: np.ndarray
    numbers: np.ndarray
    nearest: np.ndarray
    #: For each, the area within the region.
    areas: np.ndarray
    #: P, as a sparse matrix.
    from_nodes: Any
    mean_share: float


@functools.lru_cache(maxsize=4)
def closed_cells(lattice: Lattice) -> ClosedCells:
    """They are worked out only once."""
    areas, shares = cut_cells(lattice)
    areas = np.pad(np.where(areas > 1e-9, areas, 0.0), 1)
    is_cell = scipy.ndimage.binary_dilation(areas > 0)
    indices, count = np.array(np.nonzero(is_cell)), int(is_cell.sum())
    numbers = np.full(areas.shape, count, np.int32)
    numbers[is_cell] = np.arange(count)
    _, closest = scipy.ndimage.distance_transform_edt(~is_cell, return_indices=True)
    sources = np.pad(lattice.nearest, 1, "edge")[is_cell]
    steps, matrix = _steps(lattice), scipy.sparse.eye_array(lattice.size, format="csr")[sources]
    for step, offsets in zip(steps, indices - 1 - lattice.indices[:, sources], strict=True):
        # At each node, the mean of the differences that it has along this axis.
        slopes = _rows(1 / abs(step).sum(axis=0).clip(min=1)) @ abs(step).T @ step
        matrix += _rows(offsets) @ slopes.tocsr()[sources]
    matrix = (matrix @ _displacement(scipy.sparse.vstack(steps), shares)).tocsr()
    matrix.eliminate_zeros()
    nearest = numbers[tuple(closest)]
    return ClosedCells(
        areas.shape, indices, numbers, nearest, areas[is_cell], matrix, shares.mean()
    )


def _rows(factors: np.ndarray) -> Any:
    return scipy.sparse.diags_array(np.asarray(factors, float))


def _steps(lattice: Lattice) -> list[Any]:
    """For each axis, the matrix of the differences across the edges between two nodes."""
    found, identity = [], scipy.sparse.eye_array(lattice.size, format="csr")
    for numbers in (lattice.numbers, lattice.numbers.T):
        is_edge = (numbers[:-1] < lattice.size) & (numbers[1:] < lattice.size)
        found.append(identity[numbers[1:][is_edge]] - identity[numbers[:-1][is_edge]])
    return found


def _displacement(steps: Any, shares: np.ndarray) -> Any:
    """u ↦ u + δ·∇u, for the least flow that evens out the shares within each piece."""
    identity, laplacian = scipy.sparse.eye_array(len(shares)), (steps.T @ steps).tocsc()
    _, pieces = scipy.sparse.csgraph.connected_components(laplacian)
    excess = shares - (np.bincount(pieces, shares) / np.bincount(pieces))[pieces]
    if np.abs(excess).max() < 1e-9:
        return identity
    is_held = np.isin(np.arange(len(shares)), np.unique(pieces, return_index=True)[1])
    held = (laplacian + _rows(is_held)).tocsc()
    flows = -steps @ scipy.sparse.linalg.spsolve(held, excess, permc_spec="MMD_AT_PLUS_A")
    return identity + _rows(0.5 / shares) @ abs(steps).T @ _rows(flows) @ steps
