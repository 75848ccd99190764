"""Regions in longitude and latitude, and their projection onto a plane.

That is Lambert's azimuthal one about the region's centre, in kilometres on the WGS 84 ellipsoid.
It keeps areas. At an angle c from the centre it distorts shapes by c²/4, which is 1% at 1300 km.
"""

from collections.abc import Callable

import numpy as np

from .region import Region

#: In degrees: how far a region may reach from its centre, and the longest edge that stays straight.
_FARTHEST, _LONGEST_EDGE = 45.0, 0.1
#: On the equator a degree of longitude is so much longer than one of latitude.
_FLATTENED = 1.0067
_HARMLESS_DISTORTION = 0.01


def could_be_degrees(points: np.ndarray) -> bool:
    """Whether rows of x and y lie in the range of longitudes and latitudes."""
    return bool((np.abs(points) <= [360, 90 + 1e-9]).all())


def check_not_degrees(points: np.ndarray) -> None:
    """Refuse the vertices of a map if they could be degrees, and as such have another shape."""
    if not could_be_degrees(points):
        return
    distortion = 1 - _FLATTENED * np.cos(np.radians(np.abs(points[:, 1]).max()))
    if distortion > _HARMLESS_DISTORTION:
        raise ValueError(
            "`region` comes from a map, and its coordinates could be longitude and latitude. Taken "
            f"as lengths, those would distort it by {distortion:.0%}. Pass `geographic=True` to "
            "project it to kilometres, or `geographic=False` if they are lengths."
        )


def centre_of(points: np.ndarray) -> tuple[float, float]:
    """The longitude and the latitude of the middle of some vertices, wherever they lie."""
    if not could_be_degrees(points):
        raise ValueError(
            "With `geographic=True`, `region` must be longitude and then latitude, in degrees; it "
            f"reaches {np.abs(points).max(axis=0).tolist()}. Swap them, or if it is projected "
            "already, leave `geographic` out."
        )
    lon, lat = np.radians(points.T)
    directions = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    # The middle of their box, in the frame of their mean, does not favour a coast of many vertices.
    up = directions.mean(axis=0)
    meridian = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(meridian), np.cos(meridian), 0.0])
    up = up / (np.linalg.norm(up) or 1.0)
    frame = np.stack([east, np.cross(up, east), up])
    turned = directions @ frame.T
    x, y, z = middle = (turned.min(axis=0) + turned.max(axis=0)) @ frame
    if not (directions @ middle > np.cos(np.radians(_FARTHEST)) * np.linalg.norm(middle)).all():
        raise ValueError(
            f"`region` reaches more than {_FARTHEST:g}° from its centre, so no plane can stand for "
            "it. Leave out its distant parts."
        )
    found = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(6)
    return float(found[0]), float(found[1])


def about_meridian(polygon: Region, longitude: float) -> Region:
    """With longitudes within half a turn of this one, which joins a region that a map has cut.

    A ring that goes round a pole stays as it is.
    """
    import shapely

    if polygon.bounds[2] - polygon.bounds[0] > 360 - 1e-6:
        return polygon
    return shapely.transform(
        polygon, lambda xy: xy - np.outer(np.round((xy[:, 0] - longitude) / 360), [360, 0])
    )


def projection_about(longitude: float, latitude: float) -> str:
    """Its definition for PROJ."""
    return f"+proj=laea +lon_0={longitude:.6f} +lat_0={latitude:.6f} +datum=WGS84 +units=km"


def projected(region: Region, projection: str) -> Region:
    """A region whose edges are straight in degrees, in kilometres."""
    import shapely

    region = shapely.segmentize(region, _LONGEST_EDGE)
    in_plane = shapely.transform(region, projector(projection), interleaved=False)
    return shapely.make_valid(in_plane, method="structure", keep_collapsed=False)


def projector(projection: str) -> Callable:
    """The map from degrees to kilometres, and with `inverse=True` back."""
    try:
        import pyproj
    except ImportError as error:
        raise ImportError(
            'A geographic region needs pyproj: `pip install "fracpde[geo]"`.'
        ) from error
    return pyproj.Proj(projection, preserve_units=True)
