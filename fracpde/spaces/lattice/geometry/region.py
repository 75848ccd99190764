"""A region of the plane, as Shapely holds it. Shapely is imported at its first use."""

import json
from typing import Any

import numpy as np

#: A Shapely polygon or multipolygon.
Region = Any

_SHARPEST = 12.0  # the mitre limit: corners down to about ten degrees are no necks
_LONGEST_SLIVER = 3.0  # in cells
_TAPERING = 64  # a part tapers if only its tip is so many times thinner
_SMALL = 0.1  # of the region's area or, for a gap, of its length
_SHARP_TURN = 110  # in degrees


def as_text(region: Region) -> str:
    """GeoJSON, with every digit, and with its rings wound as RFC 7946 says."""
    import shapely

    return json.dumps(shapely.orient_polygons(region).__geo_interface__)


def rings(region: Region) -> list[np.ndarray]:
    """The vertices of each closed curve of the boundary, with the first repeated at the end."""
    import shapely

    return list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(region))))


def edges(region: Region, longest: float | None = None) -> np.ndarray:
    """The straight pieces of the boundary, cut to the `longest`, as (edge, end, coordinate)."""
    import shapely

    curves = rings(region)
    if longest is not None:  # as lines, since Shapely would "repair" a polygon
        curves = [
            shapely.get_coordinates(shapely.LineString(x).segmentize(longest)) for x in curves
        ]
    found = np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in curves])
    return found[(found[:, 0] != found[:, 1]).any(axis=1)]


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
            ring[:-1][np.abs(np.angle(sides * np.roll(sides, 1).conj())) > np.radians(_SHARP_TURN)]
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
