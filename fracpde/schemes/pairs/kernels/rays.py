"""How the exterior weight of a node of an interval or a ball is shared among the cells outside."""

import numpy as np

from ...._runtime.arrays import Numbers, in_batches, namespace
from ....grids.base import AbstractGrid
from ....grids.capabilities import HasBoundaryLayer
from ...exterior import Cells, Groups, grouped
from .sphere import SphericalMean

_NODES_AT_ONCE = 256


def exterior_groups(
    grid: AbstractGrid, sigma: Numbers, data: Cells | Numbers, count: int
) -> Groups:
    """The groups of the data outside, with weights that add up to 1 at each node."""
    xp = namespace(sigma, data)
    if not isinstance(data, Cells):
        return Groups(xp.ones((1, grid.size)), xp.full((1, grid.size), data))
    assert isinstance(grid, HasBoundaryLayer)
    ray, gaps = grid.exterior_rays()
    mean = None if len(gaps) == 2 else SphericalMean(grid.dim, sigma)

    def shares_for(gaps: Numbers) -> Numbers:
        """As (node, cell), from the distances to the ends, as (node, end)."""
        apart = gaps[..., None] + ray.distances[None, None]
        if mean is None:
            logs = -(1 + sigma) * xp.log(apart)
        else:
            radii = (end + ray.distances)[None, None]
            logs = mean(xp.log(2 * radii / apart - 1)) - (1 + sigma) * np.log(radii)
        logs = (logs + xp.log(ray.lengths(sigma))[None, None]).reshape(len(gaps), -1)
        weights = xp.exp(logs - logs.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    end = grid.tensor.rules[0].nodes[0] + gaps[-1, 0]
    shares = in_batches(shares_for, gaps.T, _NODES_AT_ONCE, sigma)
    return grouped(lambda rows: rows @ shares.T, data, grid.surroundings().near, count, shares)
