"""The cells that a region touches, each with its true area and its true faces.

A cell whose centre lies outside has no node. It gets its value by continuing u linearly from the
nearest nodes, so all cells have the values P u. An integral is Σ a P u over their areas a, and so
the weights of the nodes are Pᵀ a. Lengths and areas are in cells.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import PyTree

from .lattice import RIM, Lattice

_LEAST_AREA = 1e-9
#: A node keeps this share of the area that it stands for, whatever slopes would take from it.
_LEAST_WEIGHT = 0.25
#: The nodes to which a slope is fitted, and the most that can be equally far from a point.
_FITTED, _MOST_TIES = 6, 8
_FOR_A_CUBIC, _PENALTY = 24, 1e-6


class CutCells(NamedTuple):
    """They are laid out as a `Lattice` is. The cells of the nodes come first, in their order."""

    shape: tuple[int, ...]
    indices: np.ndarray
    numbers: np.ndarray
    nearest: np.ndarray
    areas: np.ndarray
    #: For each axis, a picture of the open length of the face after each point.
    faces: np.ndarray
    #: The middles of those open parts, as (axis, x, y, coordinate).
    middles: np.ndarray
    #: The rows of P for the cells without a node, as a sparse matrix.
    continuation: "scipy.sparse.csr_array"
    weights: np.ndarray


@functools.lru_cache(maxsize=8)
def cut_cells(lattice: Lattice) -> CutCells:
    """They are worked out only once."""
    picture = _areas(lattice)
    is_cell = (picture > _LEAST_AREA) | lattice.is_node
    indices = np.c_[lattice.indices, np.array(np.nonzero(is_cell & ~lattice.is_node))]
    numbers = np.full(lattice.shape, indices.shape[1], np.int32)
    numbers[tuple(indices)] = np.arange(indices.shape[1])
    _, closest = scipy.ndimage.distance_transform_edt(~is_cell, return_indices=True)
    faces, middles = map(np.array, zip(*(_faces(lattice, is_cell, k) for k in (0, 1)), strict=True))
    areas = picture[tuple(indices)]
    continuation, weights = _continuation(lattice, indices[:, lattice.size :].T, areas)
    nearest = numbers[tuple(closest)]
    return CutCells(
        lattice.shape, indices, numbers, nearest, areas, faces, middles, continuation, weights
    )


def slopes(numbers: np.ndarray, count: int) -> list[Any]:
    """For each axis, the sparse matrix that gives each point the mean of its differences.

    `numbers` is a picture of `count` points, in which any higher number stands for none.
    """
    found, identity = [], scipy.sparse.eye_array(count, format="csr")
    for lines in (numbers, numbers.T):
        is_edge = (lines[:-1] < count) & (lines[1:] < count)
        steps = identity[lines[1:][is_edge]] - identity[lines[:-1][is_edge]]
        found.append((rows(1 / abs(steps).sum(axis=0).clip(min=1)) @ abs(steps).T @ steps).tocsr())
    return found


def cubic_fits(lattice: Lattice, points: np.ndarray) -> list[Any]:
    """The sparse matrices from nodal values to the value, and the two slopes, at some points.

    Each is that of a cubic which is fitted to the nearest nodes. Where those are too few, as in a
    thin tip, a small penalty on its curvature settles it.
    """
    nodes = lattice.indices.T
    targets, sources = _nearest(scipy.spatial.KDTree(nodes), points, min(_FOR_A_CUBIC, len(nodes)))
    x, y = (nodes[sources] - points[targets]).T
    degrees = np.array([(n - k, k) for n in range(4) for k in range(n + 1)])
    powers = x[:, None] ** degrees[None, :, 0] * y[:, None] ** degrees[None, :, 1]
    leverages = powers / (1 + x * x + y * y)[:, None] ** 2
    normal = np.tile(np.diag(_PENALTY * (degrees.sum(axis=1) > 1)), (len(points), 1, 1))
    np.add.at(normal, targets, leverages[:, :, None] * powers[:, None])
    fits = np.einsum("pij,pj->ip", np.linalg.pinv(normal)[:, :3][targets], leverages)
    shape = len(points), lattice.size
    return [scipy.sparse.csr_array((entries, (targets, sources)), shape) for entries in fits]


def rows(factors: np.ndarray) -> "scipy.sparse.csr_array":
    """The sparse matrix that multiplies each row by one of these factors."""
    return scipy.sparse.diags_array(np.asarray(factors, float))


def _is_cut(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """Pictures of the cells that the boundary may cut, and of those whose centres lie inside."""
    depths = lattice.survey.depths[RIM:-RIM, RIM:-RIM]
    return np.abs(depths) < 0.5**0.5, depths > 0


def _areas(lattice: Lattice) -> np.ndarray:
    import shapely

    is_cut, is_inside = _is_cut(lattice)
    areas, centres = 1.0 * is_inside, lattice.points(0)[is_cut]
    cells = shapely.box(*(centres - 0.5).T, *(centres + 0.5).T)
    areas[is_cut] = shapely.area(shapely.intersection(cells, lattice.in_cells))
    return np.where(areas > 1 - _LEAST_AREA, 1.0, areas)


def _faces(lattice: Lattice, is_cell: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    import shapely

    (is_cut, is_inside), ahead = _is_cut(lattice), np.eye(2)[axis] / 2
    lengths, middles = 1.0 * is_inside, lattice.points(0) + ahead
    lines = shapely.linestrings(np.stack([middles[is_cut] + x * ahead[::-1] for x in (-1, 1)], 1))
    parts = shapely.intersection(lines, lattice.in_cells)
    lengths[is_cut] = shapely.length(parts)
    centroids = shapely.centroid(parts[lengths[is_cut] > 0])
    middles[is_cut & (lengths > 0)] = shapely.get_coordinates(centroids)
    is_cell_ahead = np.roll(np.pad(is_cell, 1), -1, axis)[1:-1, 1:-1]
    return lengths * (is_cell & is_cell_ahead), middles


def _nearest(tree: PyTree, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and one of its `count` nearest in a tree.

    All that tie for the last place are among them, so that the symmetries of the region are kept.
    """
    distances, found = tree.query(points, count + _MOST_TIES)
    is_near = (distances <= distances[:, count - 1 : count] + 1e-9) & (distances < np.inf)
    return np.nonzero(is_near)[0], found[is_near]


def _continuation(lattice: Lattice, points: np.ndarray, areas: np.ndarray) -> tuple[Any, Any]:
    """The matrix that continues u to these points, and the weights that follow from it."""
    (own, others), nodes = np.split(areas, [lattice.size]), lattice.indices.T
    tree = scipy.spatial.KDTree(nodes)
    targets, sources = _nearest(tree, points, 1)
    # The slope at each source is fitted to the nodes about it, and mostly to the closest.
    pairs, beside = _nearest(tree, nodes[sources], _FITTED)
    steps = nodes[beside] - nodes[sources[pairs]]
    leverages = steps / (steps**2).sum(axis=1, keepdims=True).clip(min=1) ** 3
    normal = np.zeros((len(sources), 2, 2))
    np.add.at(normal, pairs, leverages[:, :, None] * steps[:, None])
    ways = np.linalg.pinv(normal) @ (points[targets] - nodes[sources])[:, :, None]
    fits = (leverages * ways[pairs, :, 0]).sum(axis=1)

    shares, shape = 1 / np.bincount(targets)[targets], (len(points), lattice.size)
    level = scipy.sparse.csr_array((shares, (targets, sources)), shape)
    ahead, behind = (
        scipy.sparse.csr_array((shares[pairs] * fits, (targets[pairs], x)), shape)
        for x in (beside, sources[pairs])
    )
    slope = ahead - behind
    return level + slope, _weights(own + others @ level, rows(others) @ slope)


def _weights(whole: np.ndarray, transfers: "scipy.sparse.csr_array") -> np.ndarray:
    """The areas that the nodes stand for, after the `transfers` between them that slopes make.

    In a thin tip a slope reaches so far that it would leave some node no weight. It is left out.
    """
    is_made = np.ones(transfers.shape[0])
    while (is_light := (weights := whole + is_made @ transfers) < _LEAST_WEIGHT * whole).any():
        is_made *= (transfers < 0) @ is_light == 0
    return weights
