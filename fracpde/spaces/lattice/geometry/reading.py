"""A region from whatever holds one, as clean polygons that Shapely can be trusted with."""

import json
import reprlib
from typing import Any, NamedTuple

import numpy as np

from ...._core.arrays import is_traced
from ...._core.checks import finite, numeric
from ...._core.labels import as_array, in_columns
from . import projection as maps
from .region import Region, rings

#: A part or a crack that is thinner than this share of the region is left over from rounding.
_SLIVER = 1e-12


class Saved(NamedTuple):
    """The GeoJSON of a file. Its slivers stay, since the nodes were laid out with them."""

    text: str


def checked_region(region: object, geographic: bool | None) -> tuple[Region, str | None]:
    """`region` as a valid polygon or multipolygon with an area, in Shapely's normal form.

    If it is `geographic` it is projected, and the second result says how. Vertices that have a
    height z, as those of maps often do, are seen from above.
    """
    import shapely

    if is_traced(region):
        raise TypeError(
            "`region` cannot be traced by jit, vmap or grad. Build the grid outside; "
            "`grid.with_scale(L)` can then change its size inside."
        )
    if geographic not in (None, True, False):
        raise TypeError(f"`geographic` must be True, False or None; received {geographic!r}.")
    shapes = _shapes(region.text if isinstance(region, Saved) else region)
    polygons = [x for x in shapes if isinstance(x, shapely.Polygon)]
    if shapes and not polygons:
        raise TypeError(
            f"`region` must be a polygon or a multipolygon; received a {shapes[0].geom_type}. Use "
            "`shapely.Polygon(ring)` for a ring, and `.buffer(radius)` about a point or a line."
        )
    vertices = shapely.get_coordinates(polygons)
    if geographic and polygons:
        centre = maps.centre_of(finite("region", vertices))
        whole = _joined([maps.about_meridian(x, centre[0]) for x in polygons])
        projection = maps.projection_about(*centre)
        return shapely.normalize(_without_slivers(maps.projected(whole, projection))), projection
    whole = _joined(polygons)
    if geographic is None and _is_from_a_map(region):
        maps.check_not_degrees(vertices)
    return shapely.normalize(whole if isinstance(region, Saved) else _without_slivers(whole)), None


def _joined(polygons: list[Any]) -> Region:
    import shapely

    pieces = [x for x in map(_cleaned, polygons) if x is not None]
    if not pieces:
        raise ValueError("`region` has no area: it is empty, or its vertices lie on one line.")
    whole = pieces[0] if len(pieces) == 1 else shapely.MultiPolygon(pieces)
    return whole if whole.is_valid else shapely.union_all(pieces)  # they overlap, or share an edge


def _is_from_a_map(region: object) -> bool:
    """Whether it is made of features or names a `crs`, unless that is known to be projected."""
    if (crs := getattr(region, "crs", None)) is not None:
        return bool(getattr(crs, "is_geographic", True))
    given = _parsed(getattr(region, "__geo_interface__", region))
    if isinstance(given, dict):
        return given["type"] in ("Feature", "FeatureCollection") or bool(given.get("crs"))
    return any(map(_is_from_a_map, _items(region)))


def _parsed(given: object) -> Any:
    if not isinstance(given, str | bytes):
        return given
    return json.loads(given.removeprefix("\ufeff") if isinstance(given, str) else given)


def _items(region: Any) -> list[Any]:
    """The members of a list of shapes. A list of vertices has none."""
    items = list(region) if isinstance(region, list | tuple) or np.ndim(region) == 1 else []
    are_shapes = any(isinstance(x, dict) or hasattr(x, "__geo_interface__") for x in items)
    return items if are_shapes else []


def _shapes(region: object) -> list[Any]:
    """The polygons, lines and points in it that are not empty."""
    import shapely

    if isinstance(region, shapely.Geometry):
        if hasattr(region, "geoms"):
            return [x for part in shapely.get_parts(region) for x in _shapes(part)]
        return [] if region.is_empty else [region]
    if isinstance(region, str | bytes | dict) or hasattr(region, "__geo_interface__"):
        try:
            found = _from_geojson(getattr(region, "__geo_interface__", region))
        except (
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            shapely.errors.ShapelyError,
        ) as error:
            raise ValueError(
                "`region` must be vertices, polygons or GeoJSON; received "
                f"{reprlib.repr(region)} ({error!r}). For a file pass its text, and for WKT "
                "`shapely.from_wkt(text)`."
            ) from error
        return [x for part in found for x in _shapes(part)]
    if items := _items(region):
        if all(isinstance(x, shapely.Point) for x in items):
            return _shapes(shapely.get_coordinates(items))
        return [x for item in items for x in _shapes(item)]
    return [shapely.Polygon(_vertices(region))]


def _from_geojson(given: object) -> list[Any]:
    import shapely.geometry

    if (given := _parsed(given)) is None:  # a feature may have no geometry
        return []
    if given["type"] == "Feature":
        return _from_geojson(given["geometry"])
    if members := {"FeatureCollection": "features", "GeometryCollection": "geometries"}.get(
        given["type"]
    ):
        return [x for member in given[members] for x in _from_geojson(member)]
    if given["type"] not in ("Polygon", "MultiPolygon"):
        return [shapely.geometry.shape(given)]
    parts = [given["coordinates"]] if given["type"] == "Polygon" else given["coordinates"]
    filled = (part for part in parts if len(part) and len(part[0]))
    return [shapely.Polygon(part[0], [x for x in part[1:] if len(x)]) for part in filled]


def _vertices(region: object) -> np.ndarray:
    region = in_columns("region", region, ["x", "y"])
    try:
        vertices = np.asarray(as_array(region), float)
    except (TypeError, ValueError):
        vertices = np.zeros(0)
    if (
        vertices.ndim != 2
        or vertices.shape[1] != 2
        or len(vertices) < 3
        or as_array(region).dtype == bool
    ):
        raise ValueError(
            "`region` must be three or more vertices, as rows of x and y, or a Shapely polygon; "
            f"received {reprlib.repr(region)}. For holes and pieces, use "
            "`shapely.Polygon(shell, holes)` and a list of polygons, and for pixels "
            "`DomainGrid.from_mask`."
        )
    numeric("region", region)  # which refuses text and masked entries
    return finite("region", vertices)


def _cleaned(polygon: Region) -> Region:
    """Without z, repeated vertices and empty holes, or `None` if it has no area."""
    import shapely

    curves = [finite("region", ring) for ring in rings(polygon) if len(ring)]
    shell, *holes = (ring[1:][np.diff(ring, axis=0).any(axis=1)] for ring in curves)
    if len(shell) < 3 or not shapely.multipoints(shell).convex_hull.area > 0:
        return None
    cleaned = shapely.Polygon(shell, [hole for hole in holes if len(hole) >= 3])
    if not cleaned.is_valid:
        raise ValueError(
            "`region` must be bounded by rings that do not cross themselves or each other; Shapely "
            f"reports: {shapely.is_valid_reason(cleaned)}. List the vertices in their order along "
            "the boundary, or pass `shapely.make_valid(region)`."
        )
    return cleaned


def _without_slivers(region: Region) -> Region:
    """Set operations leave them where edges should coincide. Other regions stay as they are."""
    import shapely

    low, high = np.reshape(region.bounds, (2, 2))
    size = (high - low).max()
    width = max(_SLIVER, 1e3 * np.finfo(float).eps * np.abs([low, high]).max() / size)
    if region.area < width * size * region.length:
        raise ValueError("`region` has no area beyond the rounding of its vertices.")
    # So thin a buffer now and then loses a whole piece. Another width then serves.
    for thin in width * np.array([1, 7, 50]):
        unit = shapely.transform(region, lambda xy: (xy - low) / size)
        for distance in (-thin, 2 * thin, -thin):
            unit = unit.buffer(distance, join_style="mitre", mitre_limit=1e3)
        cleaned = shapely.transform(unit.simplify(10 * thin), lambda xy: low + size * xy)
        if cleaned.is_valid and abs(cleaned.area - region.area) < 100 * thin * size * region.length:
            return region if abs(cleaned.length / region.length - 1) < 1e-6 else cleaned
    return region


def region_of_pixels(mask: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> Region:
    """The union of the pixels that are set. `xs` and `ys` are their edges."""
    import shapely

    steps = np.diff(np.pad(mask, [(0, 0), (1, 1)]).astype(int), axis=1)
    (i, first), (_, last) = np.nonzero(steps > 0), np.nonzero(steps < 0)
    # In whole numbers the union is exact.
    union = shapely.union_all(shapely.box(i, first, i + 1, last)).simplify(0)
    return shapely.transform(
        union, lambda ij: np.c_[xs[ij[:, 0].astype(int)], ys[ij[:, 1].astype(int)]]
    )
