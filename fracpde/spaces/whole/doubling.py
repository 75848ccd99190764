"""Moving values to a grid of twice the scale, for the grids that map infinity to a point."""

from typing import TypeVar

import numpy as np

from ..base.product import AbstractProductGrid

UNTRUSTED_NODES = 8  # at the end of an axis, where the last node stands for all beyond

AnyGrid = TypeVar("AnyGrid", bound=AbstractProductGrid)


def doubled(grid: AnyGrid, u: np.ndarray, order: float) -> tuple[AnyGrid, np.ndarray]:
    """Interpolate one axis at a time, but move the outer cells' mass by their overlaps.

    Out there the interpolant is level, so it would make up mass at every doubling.
    """
    for axis, (x, w) in enumerate(grid.tensor.rules):
        line, rows = grid.line(axis), np.moveaxis(u, axis, -1)
        flat = rows.reshape(-1, len(x))
        v = line.interpolate_along(flat.T, 0, line.origin[0] + 2 * float(line.scales()[0]) * x).T
        wider, count = 2.0**line.dim * w, min(UNTRUSTED_NODES, len(x) // 4)
        inwards = {-1: len(x) - 1 - np.arange(count), 0: np.arange(count)}
        ends = [inwards[end] for end in grid.tensor.symmetry.ends]
        # The mass beyond x falls like x^-order, so these edges are evenly spaced in mass.
        edges = np.r_[0, np.convolve(1 / x[::-1][: count + 1], [0.5, 0.5], "valid") ** order]
        beyond = np.clip((edges / 2**order - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)
        for end in ends:
            v[:, end] = (flat * w)[:, end] @ np.diff(beyond, axis=1) / wider[end]
        defect = (flat @ w - v @ wider) / len(ends)
        for end in ends:
            v[:, end] += np.outer(defect, np.diff(edges) / edges[-1] / wider[end])
        u = np.moveaxis(v.reshape(rows.shape), -1, axis)
    return grid.with_scale(2 * np.asarray(grid.L)), u
