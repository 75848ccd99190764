"""How the exterior weight of a node of an interval or a ball is shared among the cells outside."""

import numpy as np

from ..._core.arrays import in_batches, namespace
from ..._core.types import Numbers
from ..base.grid import AbstractGrid
from ..exterior.data import ExteriorData, surroundings_of
from ..exterior.groups import Groups, averaged, grouped
from ..pairs.kernels.sphere import SphericalMean
from .boundary import HasBoundaryLayer
from .surroundings import AlongRays

_NODES_AT_ONCE = 256


def exterior_groups(
    grid: AbstractGrid, s: Numbers, p: Numbers | None, data: ExteriorData | Numbers
) -> Groups:
    """The groups of the data outside, as shares of each node's weight. `p` is `None` if linear."""
    xp, sigma = namespace(s, p, data), s * (2 if p is None else p)
    if not isinstance(data, ExteriorData):
        return Groups(xp.ones((1, grid.size)), xp.full((1, grid.size), data))
    assert isinstance(grid, HasBoundaryLayer)
    shares = _shares(grid, sigma, grid.distances_to_ends(), data)

    def integrate(rows: Numbers) -> Numbers:
        return rows @ shares.T

    if p is None:
        return averaged(integrate, data)
    return grouped(integrate, data, surroundings_of(grid, data.samples), p, shares)


def means_beyond_each_end(
    grid: AbstractGrid, sigma: Numbers, gaps: np.ndarray, data: ExteriorData
) -> tuple[Numbers, Numbers]:
    """The means of the data against the kernel, as (wall, node); and its values at the walls."""
    xp, weighted = namespace(sigma, data), data.volumes * data.values.mean
    means = [_shares(grid, sigma, gaps, data, end) @ weighted for end in range(len(gaps))]
    return xp.stack(means), data.values.mean[
        np.arange(len(gaps)) * (data.samples.cell_count // len(gaps))
    ]


def _shares(
    grid: AbstractGrid,
    sigma: Numbers,
    gaps: np.ndarray,
    data: ExteriorData,
    only: int | None = None,
) -> Numbers:
    """The shares of each node's kernel that cells and boxes have, past all ends or `only` one."""
    xp = namespace(sigma, data)
    around, boxes = surroundings_of(grid, data.samples), data.samples.boxes
    assert isinstance(around, AlongRays)
    cells = len(around.ray.distances)
    mean = SphericalMean(grid.dim, sigma) if grid.tensor.symmetry.is_radial else None
    end = grid.tensor.rules[0].nodes[0] + gaps[-1, 0]
    distances, lengths = around.distances, xp.tile(around.ray.lengths(sigma), len(gaps))
    if boxes is not None:
        in_boxes = around.distances_at(boxes.cells, boxes.middles[:, 0])
        distances = xp.concatenate([distances, in_boxes])
        lengths = xp.concatenate([lengths, around.step * in_boxes])
    ends = data.samples.homes() // cells

    def shares_for(gaps: Numbers) -> Numbers:
        """As (node, cell or box), from the distances to the ends, as (node, end)."""
        apart = xp.asarray(gaps)[:, ends] + distances[None]
        if mean is None:
            logs = -(1 + sigma) * xp.log(apart)
        else:
            radii = (end + distances)[None]
            logs = mean(xp.log(2 * radii / apart - 1)) - (1 + sigma) * xp.log(radii)
        logs = logs + xp.log(lengths)[None]
        if only is not None:
            logs = xp.where((ends == only)[None], logs, -np.inf)
        weights = xp.exp(logs - logs.max(axis=1, keepdims=True))
        if boxes is not None:
            of_cells = weights[:, : around.size].reshape(len(gaps), -1, cells)
            of_cells = _to_fourth_order(of_cells, data.volumes[: around.size].reshape(1, -1, cells))
            weights = xp.concatenate(
                [of_cells.reshape(len(gaps), -1), weights[:, around.size :]], 1
            )
        return weights / (weights @ data.volumes)[:, None]

    return in_batches(shares_for, gaps.T, _NODES_AT_ONCE, sigma, data)


def _to_fourth_order(weights: Numbers, is_whole: Numbers) -> Numbers:
    """The weights of the means over cells, from the kernel K at their centres, along a last axis.

    In a cell of length 1, ∫ KF is (K + K''/24) times the mean of F, plus K'F'/12. F' is taken from
    the next cell, unless one of the two is not whole. The last cell is the tail, and is left alone.
    """
    xp, K, is_whole = namespace(weights, is_whole), weights[..., :-1], is_whole[..., :-1]
    fluxes = xp.diff(K) * (1 / 24 - is_whole[..., 1:] * is_whole[..., :-1] / 12)
    changes = xp.diff(xp.pad(fluxes, [(0, 0), (0, 0), (1, 1)]))
    return xp.maximum(weights + xp.pad(changes, [(0, 0), (0, 0), (0, 1)]), 0.0)
