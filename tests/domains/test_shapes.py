"""Regions as users have them."""

import json
import types

import numpy as np
import pandas
import pytest
import shapely.affinity
from helpers import ROOM, error

import fracpde as fp

L = ROOM.region
HALVES = shapely.box(0, 0, 2, 1), shapely.box(0, 1, 1, 2)
FEATURES = [{"type": "Feature", "geometry": x.__geo_interface__} for x in HALVES]
FORMS = {
    "a list": list(HALVES),
    "a collection": shapely.GeometryCollection([L, shapely.LineString([(3, 3), (4, 4)])]),
    "a dict": L.__geo_interface__,
    "text": json.dumps({"type": "FeatureCollection", "features": FEATURES}),
    "an interface": types.SimpleNamespace(
        __geo_interface__=FEATURES[0] | {"geometry": L.__geo_interface__}
    ),
    "an empty part": shapely.from_wkt(f"MULTIPOLYGON (EMPTY, {L.wkt[8:]})"),
    "an empty hole": shapely.from_wkt(f"{L.wkt[:-1]}, EMPTY)"),
    "repeated vertices": np.repeat(shapely.get_coordinates(L), 2, axis=0),
}


@pytest.mark.parametrize("name", FORMS)
def test_whatever_holds_a_region(name):
    np.testing.assert_array_equal(fp.DomainGrid(16, FORMS[name]).nodes, ROOM.nodes)


def test_columns_are_followed_and_z_is_dropped():
    table = pandas.DataFrame({"y": [0, 0, 1, 1], "x": [0, 2, 2, 0]})
    assert fp.DomainGrid(16, table).region.bounds == (0, 0, 2, 1)
    with pytest.raises(ValueError, match="Put them in order"):
        fp.DomainGrid(16, table.rename(columns={"x": "lon", "y": "lat"}))
    assert fp.DomainGrid(16, shapely.force_3d(L, 2.0)).region.equals(L)
    for text in ("lake.geojson", '{"type": "Polygon"}', "[1, 2]"):
        with pytest.raises(ValueError, match="GeoJSON"):
            fp.DomainGrid(16, text)


def test_a_mask_of_pixels():
    mask = np.pad(~np.isnan(ROOM.picture(np.ones(ROOM.shape))), [(8, 0), (0, 0)])
    assert error(fp.DomainGrid.from_mask(mask, (-1, 2, 0, 2)).nodes, ROOM.nodes) < 1e-14
    with pytest.raises(ValueError, match="from_mask"):
        fp.DomainGrid(16, mask)
    with pytest.raises(ValueError, match="`extent`"):
        fp.DomainGrid.from_mask(mask, (0, 2, 2, 0))
    with pytest.raises(ValueError, match="`mask`"):
        fp.DomainGrid.from_mask(0.5 * mask)
    with pytest.raises(ValueError, match="masked"):
        fp.DomainGrid.from_mask(np.ma.array(mask, mask=mask))


@pytest.mark.parametrize("angle", [14, 39, *np.random.default_rng(0).uniform(0, 360, 20).round(1)])
def test_the_slivers_of_a_set_operation_are_dropped(angle):
    def turned(shape):
        return shapely.affinity.rotate(shape, angle, (0, 0))

    whole, corner = shapely.box(0, 0, 3, 2), shapely.box(2, 1, 3, 2)
    clean = fp.DomainGrid(48, turned(whole - corner))
    joined = shapely.union_all([turned(shapely.box(0, 0, 3, 1)), turned(shapely.box(0, 1, 2, 2))])
    for region in (turned(whole) - turned(corner), joined):
        grid = fp.DomainGrid(48, region)
        assert (
            np.abs(grid.lattice.depths - clean.lattice.depths)[clean.lattice.depths < 8].max()
            < 1e-4
        )


@pytest.mark.parametrize("seed", range(30))
def test_any_valid_polygon_gives_a_grid_that_is_saved_as_it_is(seed, coarse):
    rng = np.random.default_rng(seed)
    a, b = (shapely.make_valid(shapely.Polygon(rng.integers(0, 6, (7, 2)))) for _ in range(2))
    a, b = (shapely.affinity.rotate(x.buffer(0), 7.0 * seed, (0, 0)) for x in (a, b))
    grid = fp.DomainGrid(32, [shapely.make_valid(a ^ b), a.buffer(-9)])
    assert grid.region.area == pytest.approx((a ^ b).area, rel=1e-5)
    written = grid.describe()
    assert fp.DomainGrid.restore(written).describe()["region"] == written["region"]
    assert all(
        x.exterior.is_ccw for x in shapely.get_parts(shapely.from_geojson(written["region"]))
    )
