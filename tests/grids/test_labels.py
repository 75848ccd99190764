"""Labelled data, however it is laid out, gives the clean result or a refusal."""

import numpy as np
import pandas
import pytest
import xarray
from helpers import ROOM, error, linear_problem

import fracpde as fp

pytestmark = pytest.mark.usefixtures("coarse")
NAMINGS = {
    "plain": lambda name: (name, name, {}),
    "no index": lambda name: ({"x": "i", "y": "j"}[name], name, {}),
    "axis": lambda name: (f"c{ord(name)}", f"c{ord(name)}", {"axis": name.upper()}),
    "standard": lambda name: (
        f"d{ord(name)}",
        f"c{ord(name)}",
        {"standard_name": f"projection_{name}_coordinate"},
    ),
}


def read(grid, data):
    return fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.5), data).u0


@pytest.mark.parametrize("seed", range(24))
def test_any_layout_is_followed_and_any_shift_refused(seed):
    rng = np.random.default_rng(seed)
    scale, centre = 10 ** rng.uniform(-2, 3), rng.choice([0.0, 5e6])
    grid = fp.Grid(12, L=scale, dim=2, center=(centre, centre))
    clean, axes = rng.random(grid.shape), list(map(np.asarray, grid.axes))
    labels = [list(NAMINGS.values())[seed % 4](name) for name in "xy"]

    def labelled(shift):
        coords = {
            name: (dim, x + shift, notes)
            for (dim, name, notes), x in zip(labels, axes, strict=True)
        }
        data = xarray.DataArray(clean, coords, [dim for dim, _, _ in labels])
        data = data.isel({dim: slice(None, None, rng.choice([1, -1])) for dim in data.dims})
        return data.transpose(*rng.permutation(data.dims).tolist())

    np.testing.assert_array_equal(read(grid, labelled(0.0)), clean)
    found = grid.resample(tuple(axes), labelled(0.0), outside="edge")
    assert error(found, clean) < 1e-6
    with pytest.raises(ValueError, match="other points"):
        read(grid, labelled(0.2 * np.diff(axes[0]).min()))


def test_a_coordinate_of_stations_and_a_bare_variable():
    line, plane = fp.Grid(12), fp.Grid(12, dim=2)
    x, picture = np.asarray(line.axes[0]), np.arange(144.0).reshape(12, 12)
    for name in ("x", "distance"):
        stations = xarray.DataArray(x[::-1], {name: ("station", x[::-1])}, "station")
        np.testing.assert_array_equal(read(line, stations), x)
    np.testing.assert_array_equal(read(plane, xarray.Variable(("y", "x"), picture.T)), picture)
    np.testing.assert_array_equal(read(plane, xarray.DataArray(picture)), picture)
    unnamed = xarray.DataArray(picture, dims=("a", "b"))
    with pytest.raises(ValueError, match=r"Nothing says which.*\.rename") as refusal:
        read(plane, unnamed)
    renamed = eval("unnamed" + str(refusal.value).split("`")[3])
    np.testing.assert_array_equal(read(plane, renamed), picture)


@pytest.mark.parametrize("notes", [{"scale_factor": 0.01}, {"add_offset": 3}, {"_FillValue": 5}])
def test_values_that_are_still_packed_are_refused(notes):
    with pytest.raises(ValueError, match="decode_cf"):
        read(fp.Grid(12), xarray.DataArray(np.arange(12), dims="x", attrs=notes))


def test_nullable_floats():
    picture = np.arange(144.0).reshape(12, 12) / 7
    table = pandas.DataFrame(picture).astype("Float64")
    np.testing.assert_array_equal(read(fp.Grid(12, dim=2), table), picture)
    np.testing.assert_array_equal(read(fp.Grid(12), table[0]), picture[:, 0])
    table.iloc[0, 0] = pandas.NA
    with pytest.raises(ValueError, match="finite"):
        read(fp.Grid(12, dim=2), table)


def test_times_that_were_rewritten_in_another_unit_are_refused(tmp_path):
    data = fp.solve(linear_problem(), [0.5, 1.0]).to_xarray()
    data["t"] = pandas.to_timedelta(data.t.values, "D")
    data.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="its times are now in"):
        fp.load(tmp_path / "run.nc")


def test_flat_values_on_a_lattice_follow_their_coordinates():
    x, y = map(np.asarray, ROOM.nodes)
    data = xarray.DataArray(x + 10 * y, {"x": ("node", x), "y": ("node", y)}, "node")
    shuffled = data[np.random.default_rng(0).permutation(ROOM.size)]
    np.testing.assert_array_equal(read(ROOM, shuffled), x + 10 * y)
    with pytest.raises(ValueError, match="not those of the grid's nodes"):
        read(ROOM, data.assign_coords(x=data.x + 0.03))


def test_a_wind_follows_its_labels():
    grid, wind = fp.Grid(12, dim=2), np.random.default_rng(0).random((2, 12, 12))
    east, north = (
        xarray.DataArray(b, list(zip("xy", grid.axes, strict=True))).T[::-1] for b in wind
    )
    for given in ((east, north), xarray.concat([east, north], "component")):
        np.testing.assert_array_equal(fp.Drift(grid, given).velocity, wind)
