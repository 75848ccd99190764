"""A uniform lattice over a region of the plane, and where its points lie from the boundary.

Lengths here are in cells, and the point with the indices (i, j) has just those coordinates.
"""

import functools
import math
from typing import NamedTuple, cast

import numpy as np
import scipy

from ...._core.arrays import namespace
from ...._core.types import Numbers, SameKind
from ...axes.extension import Extension
from ...axes.tensor import NodeSet
from . import region as regions
from .region import Region

#: A point that is closer to the boundary is no node: it would only make the operator stiff.
LEAST_DEPTH = 1e-3
#: Up to this distance from the boundary, distances are exact. Further in they are good to 0.3%.
BAND = 8.0
#: The points by which `Lattice.survey` reaches beyond the bounding box on each side.
RIM = 6
_ON_THE_LINE = 1e-6  # in cells: a point that is so near a line lies on it


class Survey(NamedTuple):
    """For each point, its distance from the boundary, negative outside, and the inward normal."""

    depths: np.ndarray
    normals: np.ndarray


class Lattice(NodeSet):
    """N square cells across the longer side of a region's bounding box, and centred in that box.

    The nodes are the centres of the cells that lie inside. Two lattices are equal if their regions
    and their N are, so one can be a static field.
    """

    def __init__(self, region: Region, N: int):
        import shapely

        self.region, self.N, self._key = region, N, (N, region.wkb)
        low, high = np.reshape(region.bounds, (2, 2))
        self.centre, self.half_length = (low + high) / 2, float((high - low).max() / 2)
        spacing = 2 * self.half_length / N
        self.shape = tuple(max(1, math.ceil(side / spacing - _ON_THE_LINE)) for side in high - low)
        self.middle = (np.array(self.shape) - 1) / 2
        self.in_cells = shapely.transform(
            region, lambda xy: (xy - self.centre) / spacing + self.middle
        )
        shapely.prepare(self.in_cells)
        #: That of the lattice with its `RIM`.
        self.survey = _survey(self.in_cells, self.points(RIM))
        depths, normals = (x[RIM:-RIM, RIM:-RIM] for x in self.survey)
        self.is_node = depths > LEAST_DEPTH
        #: The indices of each node, as (coordinate, node).
        self.indices = np.array(np.nonzero(self.is_node))
        self.depths, self.normals = depths[self.is_node], normals[self.is_node]
        self.size = len(self.depths)
        #: For each point, the number of its node, or `size` if it is none.
        self.numbers = np.full(self.shape, self.size, np.int32)
        self.numbers[self.is_node] = np.arange(self.size)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lattice) and self._key == other._key

    def __repr__(self) -> str:
        return f"Lattice({self.N}, {self.region!r})"

    def points(self, rim: int) -> np.ndarray:
        """The coordinates of the points, with `rim` more on each side, along a last axis."""
        return np.moveaxis(np.indices([n + 2 * rim for n in self.shape]), 0, -1) - float(rim)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which points lie in the region or on its boundary."""
        import shapely

        return shapely.intersects_xy(self.in_cells, points[..., 0], points[..., 1])

    def to_unit(self, points: Numbers) -> Numbers:
        """Coordinates in cells, along a last axis, as those about the centre at L = 1."""
        return (points - self.middle) * (2 / self.N)

    @functools.cached_property
    def nearest(self) -> np.ndarray:
        """For each point, the number of the nearest node."""
        _, found = scipy.ndimage.distance_transform_edt(~self.is_node, return_indices=True)
        return self.numbers[tuple(found)]

    def picture(self, u: SameKind) -> SameKind:
        xp = namespace(u)
        return xp.where(
            self.numbers.reshape((1,) * (u.ndim - 1) + self.shape) < self.size,
            self.filled(u),
            xp.nan,
        )

    def filled(self, u: SameKind) -> SameKind:
        return cast(SameKind, u[..., self.nearest])

    def nodal(self, picture: SameKind) -> SameKind:
        return cast(SameKind, picture[..., self.indices[0], self.indices[1]])

    def coordinates(self, axes: list[SameKind]) -> list[SameKind]:
        return [cast(SameKind, x[i]) for x, i in zip(axes, self.indices, strict=True)]

    def whole_cells(self, shape: tuple[int, ...]) -> np.ndarray:
        is_whole = self.depths > np.abs(self.normals).sum(axis=1) / 2 - 1e-9
        return self.is_node & self.filled(is_whole)

    def finest_modes(self, lines: Numbers, extension: Extension) -> Numbers:
        """By sixth differences, since solutions are singular where a line of nodes ends."""
        xp = namespace(lines)
        lines = xp.pad(lines, [(0, 0), (3, 3)], constant_values=np.nan)
        return xp.stack([xp.nan_to_num(xp.diff(lines, 6) / 64)] * 2)


@functools.lru_cache(maxsize=8)
def lattice_of(region: Region, N: int) -> Lattice:
    """A `Lattice`, which is laid out only once."""
    return Lattice(region, N)


def _survey(region: Region, points: np.ndarray) -> Survey:
    import shapely

    flat = points.reshape(-1, 2)
    is_inside = shapely.contains_xy(region, *flat.T)
    marks = regions.edges(region, 1.0)[:, 0]
    tree = scipy.spatial.KDTree(marks)
    reach, found = tree.query(flat, distance_upper_bound=BAND + 2)
    is_near = np.isfinite(reach)
    found[is_inside & ~is_near] = tree.query(flat[is_inside & ~is_near])[1]
    feet = marks[np.minimum(found, len(marks) - 1)]  # far outside, any foot will do
    sides = shapely.linestrings(regions.edges(region, 4 * BAND))
    near = shapely.points(flat[is_near])
    closest = sides[shapely.STRtree(sides).nearest(near)]
    feet[is_near] = shapely.get_coordinates(shapely.shortest_line(closest, near))[::2]
    depths = np.hypot(*(flat - feet).T) * np.where(is_inside, 1.0, -1.0)
    normals = (flat - feet) / np.where(depths == 0, 1.0, depths)[:, None]
    # For a point on the boundary, the normal is that of its edge.
    ends = shapely.get_coordinates(closest).reshape(-1, 2, 2)[
        np.abs(depths[is_near]) < _ON_THE_LINE
    ]
    across = (ends[:, 1] - ends[:, 0])[:, ::-1] * [1, -1]  # Shapely's normal form is clockwise
    normals[np.abs(depths) < _ON_THE_LINE] = across / np.hypot(*across.T)[:, None].clip(min=1e-300)
    return Survey(depths.reshape(points.shape[:-1]), normals.reshape(points.shape))
