"""How much of each cell of a lattice lies within its region."""

import functools
from typing import NamedTuple

import numpy as np

from .lattice import RIM, Lattice


class CutCells(NamedTuple):
    """Areas, in cells."""

    #: The part of each point's cell that lies in the region, as a picture.
    areas: np.ndarray
    #: For each node, that of its own cell and of those without a node to which it is the nearest.
    shares: np.ndarray


@functools.lru_cache(maxsize=8)
def cut_cells(lattice: Lattice) -> CutCells:
    """They are worked out only once."""
    import shapely

    depths, points = lattice.survey.depths[RIM:-RIM, RIM:-RIM], lattice.points(0)
    areas, is_cut = 1.0 * (depths > 0), np.abs(depths) < 0.5**0.5
    cells = shapely.box(*(points[is_cut] - 0.5).T, *(points[is_cut] + 0.5).T)
    areas[is_cut] = shapely.area(shapely.intersection(cells, lattice.in_cells))
    return CutCells(areas, np.bincount(lattice.nearest.ravel(), areas.ravel(), lattice.size))


@functools.lru_cache(maxsize=8)
def openings(lattice: Lattice, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the face after each point along an axis: its length within the region, and the middle of
    that. Both are pictures."""
    import shapely

    depths, ahead = lattice.survey.depths[RIM:-RIM, RIM:-RIM], np.eye(2)[axis] / 2
    lengths, middles = 1.0 * (depths > 0), lattice.points(0) + ahead
    is_cut = np.abs(depths) < 0.5**0.5
    faces = shapely.linestrings(np.stack([middles[is_cut] + x * ahead[::-1] for x in (-1, 1)], 1))
    parts = shapely.intersection(faces, lattice.in_cells)
    lengths[is_cut] = shapely.length(parts)
    middles[is_cut & (lengths > 0)] = shapely.get_coordinates(
        shapely.centroid(parts[lengths[is_cut] > 0])
    )
    return lengths, middles
