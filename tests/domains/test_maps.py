"""Regions in longitude and latitude."""

import json
import types

import numpy as np
import pyproj
import pytest
import shapely
import shapely.geometry

import fracpde as fp

EARTH = pyproj.Geod(ellps="WGS84")


def circle(longitude, latitude, kilometres):
    bearings, ones = np.linspace(0, 360, 256, endpoint=False), np.ones(256)
    ring = EARTH.fwd(longitude * ones, latitude * ones, bearings, 1e3 * kilometres * ones)[:2]
    return shapely.Polygon(np.transpose(ring))


def feature(shape):
    return {"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(shape)}


def with_crs(shape, crs):
    return types.SimpleNamespace(__geo_interface__=shapely.geometry.mapping(shape), crs=crs)


ISLAND = circle(-19, 65, 200)


@pytest.mark.parametrize("centre", [(-19, 65), (179.5, -17), (0, 0)])
def test_a_circle_on_the_globe_has_the_eigenvalue_of_a_disc(centre):
    grid = fp.DomainGrid(24, feature(circle(*centre, 200)), geographic=True)
    value = fp.eigenpairs(fp.FractionalLaplacian(grid, 0.5)).values[0]
    assert 200 * value == pytest.approx(2.00612, rel=3e-3)
    assert np.abs(grid.from_degrees(*centre)).max() < 0.5
    there_and_back = grid.from_degrees(*grid.to_degrees(*grid.nodes))
    np.testing.assert_allclose(there_and_back, grid.nodes, atol=1e-5)


@pytest.mark.parametrize(
    "pieces",
    [
        [shapely.box(176, -20, 180, -15), shapely.box(-180, -20, -177, -15)],
        [shapely.box(-180, -90, 180, -75)],
    ],
    ids=["antimeridian", "pole"],
)
def test_a_region_that_its_map_cuts_is_one_piece_with_its_true_area(pieces):
    grid = fp.DomainGrid(24, pieces, geographic=True)
    area = sum(abs(EARTH.geometry_area_perimeter(x.segmentize(0.1))[0]) for x in pieces)
    assert grid.region.geom_type == "Polygon"
    assert grid.weights.sum() == pytest.approx(area / 1e6, rel=1e-4)


@pytest.mark.parametrize(
    "region",
    [
        feature(ISLAND),
        [feature(ISLAND)],
        json.dumps({"type": "FeatureCollection", "features": [feature(ISLAND)]}),
        shapely.geometry.mapping(ISLAND) | {"crs": {"type": "name"}},
        with_crs(ISLAND, pyproj.CRS("EPSG:4326")),
    ],
    ids=["feature", "list", "text", "named", "crs"],
)
def test_a_map_that_could_be_in_degrees_is_a_question(region):
    with pytest.raises(ValueError, match="`geographic=True`.*`geographic=False`"):
        fp.DomainGrid(16, region)
    assert fp.DomainGrid(16, region, geographic=False).region.equals(ISLAND)


def test_lengths_are_no_question():
    metres, room = shapely.box(0, 0, 5000, 3000), shapely.box(0, 0, 2, 2)
    for region in (ISLAND, feature(metres), feature(room), with_crs(ISLAND, pyproj.CRS(3857))):
        assert fp.DomainGrid(16, region).projection is None


def test_what_cannot_be_projected_is_refused():
    with pytest.raises(ValueError, match="longitude and then latitude"):
        fp.DomainGrid(16, shapely.box(30, 100, 40, 110), geographic=True)
    with pytest.raises(ValueError, match="no plane"):
        fp.DomainGrid(16, shapely.box(-100, -10, 100, 10), geographic=True)
    with pytest.raises(ValueError, match="not on the globe"):
        fp.DomainGrid(16, ISLAND, geographic=True).from_degrees(11, 120)
    with pytest.raises(TypeError, match="no map"):
        fp.DomainGrid(16, ISLAND).to_degrees(0, 0)


def test_the_projection_is_saved(tmp_path, coarse):
    grid = fp.DomainGrid(12, ISLAND, geographic=True)
    fp.eigenpairs(fp.FractionalLaplacian(grid, 0.5)).save(tmp_path / "modes.nc")
    assert fp.load(tmp_path / "modes.nc").grid.to_degrees(0, 0) == grid.to_degrees(0, 0)
