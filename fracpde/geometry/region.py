"""A region of the plane, as Shapely holds it. Shapely is imported at its first use."""

import json
import reprlib
from typing import Any

import numpy as np

from .._runtime.arrays import is_traced
from .._runtime.checks import finite, numeric

#: A Shapely polygon or multipolygon.
Region = Any

_SHARPEST = 12.0  # the mitre limit: corners down to about ten degrees are no necks
_LONGEST_SLIVER = 3.0  # in cells
_TAPERING = 64  # a part tapers if only its tip is so many times thinner
_SMALL = 0.1  # of the region's area or, for a gap, of its length


def checked_region(region: Any) -> Region:
    """`region` as a valid Shapely geometry with an area."""
    import shapely

    if is_traced(region):
        raise TypeError(
            "`region` cannot be traced by jit, vmap or grad. Build the grid outside; "
            "`grid.with_scale(L)` can then change its size inside."
        )
    if not isinstance(region, shapely.Geometry):
        region = shapely.Polygon(_vertices(region))
    if not isinstance(region, shapely.Polygon | shapely.MultiPolygon):
        raise TypeError(
            f"`region` must be a polygon or a multipolygon; received a {region.geom_type}. Use "
            "`shapely.Polygon(ring)` for a ring, and `.buffer(radius)` about a point or a line."
        )
    finite("region", shapely.get_coordinates(region))
    if region.is_empty or not region.convex_hull.area > 0:
        raise ValueError("`region` has no area: it is empty, or its vertices lie on one line.")
    if not region.is_valid:
        raise ValueError(
            "`region` must be bounded by rings that do not cross themselves or each other; Shapely "
            f"reports: {shapely.is_valid_reason(region)}. List the vertices in their order along "
            "the boundary, and join pieces with `shapely.union_all`."
        )
    return shapely.normalize(shapely.force_2d(region))


def _vertices(region: Any) -> np.ndarray:
    try:
        vertices = np.asarray(region, float)
    except (TypeError, ValueError):
        vertices = np.zeros(0)
    if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3:
        raise ValueError(
            "`region` must be three or more vertices, as rows of x and y, or a Shapely polygon; "
            f"received {reprlib.repr(region)}. For holes and pieces, use "
            "`shapely.Polygon(shell, holes)` and `shapely.MultiPolygon`."
        )
    numeric("region", region)  # which refuses text and masked entries
    return finite("region", vertices)


def as_text(region: Region) -> str:
    """GeoJSON, with every digit."""
    return json.dumps(region.__geo_interface__)


def from_text(text: str) -> Region:
    """The inverse of `as_text`."""
    import shapely.geometry

    return shapely.geometry.shape(json.loads(text))


def rings(region: Region) -> list[np.ndarray]:
    """The vertices of each closed curve of the boundary, with the first repeated at the end."""
    import shapely

    return list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(region))))


def edges(region: Region) -> np.ndarray:
    """The straight pieces of the boundary, as (edge, end, coordinate)."""
    return np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings(region)])


def thin_place(region: Region, width: float) -> np.ndarray | None:
    """A point at which the region is thinner than `width` cells or, if that is negative, a gap is.

    The region is shrunk by half of that and grown again. The boundary that this loses counts if it
    is long, or if that changes the number of pieces or holes. A small part that tapers to nothing,
    as a sharp corner or a cusp does, is thin on every lattice, and holds little.
    """
    import shapely

    if width < 0:  # two tips may all but touch
        region = region.buffer(width / 8).buffer(-width / 8)
    parts, lengths, is_cut = _lost_boundary(region, width)
    if len(parts):
        tips, tip_lengths, _ = _lost_boundary(region, width / _TAPERING)
        if width > 0:  # a corner is restored at that width, but not at this if its sides are curved
            tips = np.r_[tips, corners := _sharp_corners(region)]
            tip_lengths = np.r_[tip_lengths, np.zeros(len(corners))]
        is_tip = shapely.intersects(parts[:, None], tips[None])
        tapers = is_tip.any(axis=1) & (is_tip @ tip_lengths < 0.7 * lengths)
        if width > 0:
            tapers &= shapely.area(shapely.intersection(parts, region)) < _SMALL * region.area
        else:
            tapers &= lengths < _SMALL * np.ptp(np.reshape(region.bounds, (2, 2)), axis=0).max()
        parts, lengths = parts[~tapers], lengths[~tapers]
    if not len(parts) or (lengths.max() < _LONGEST_SLIVER and not is_cut):
        return None
    return shapely.get_coordinates(parts[lengths.argmax()].representative_point())[0]


def _sharp_corners(region: Region) -> np.ndarray:
    """The vertices at which the boundary turns by more than 110 degrees, as points."""
    import shapely

    found = []
    for ring in rings(region):
        sides = np.diff(ring, axis=0) @ [1, 1j]
        found.append(
            ring[:-1][np.abs(np.angle(sides * np.roll(sides, 1).conj())) > np.radians(110)]
        )
    return np.atleast_1d(shapely.points(np.concatenate(found)))


def _lost_boundary(region: Region, width: float) -> tuple[np.ndarray, np.ndarray, bool]:
    """The surroundings of each stretch that is lost, its length, and whether the rings change."""
    import shapely

    style = {"join_style": "mitre", "mitre_limit": _SHARPEST}
    shrunk = region.buffer(-width / 2, **style)
    restored, slack = shrunk.buffer(width / 2, **style), min(0.05, abs(width) / 20)
    if width > 0:
        lost = region.boundary.difference(restored.buffer(slack, **style))
    else:
        lost = region.boundary.intersection(restored.buffer(-slack, **style))
    parts = shapely.get_parts(lost.buffer(abs(width) / 2))
    parts = parts[~shapely.is_empty(parts)]
    lengths = 2 * shapely.minimum_bounding_radius(parts) - abs(width)
    return parts, lengths, len(rings(shrunk)) != len(rings(region))
