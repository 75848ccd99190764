"""Measured data is read as its labels say, or refused with the cause."""

import re

import numpy as np
import pandas
import pytest
import xarray
from helpers import LINE, gaussian, linear_problem, lopsided

import fracpde as fp

SQUARE = fp.Grid(40, 3.0, dim=2)
X = np.linspace(-6, 6, 121)
PICTURE = np.asarray(lopsided(X[:, None], X[None]))
PROFILE = np.asarray(lopsided(X))
SHUFFLE = np.random.default_rng(0).permutation(len(X))


def assert_read(grid, points, values):
    np.testing.assert_allclose(grid.resample(points, values), grid.sample(lopsided), atol=1e-4)


@pytest.mark.parametrize(("across", "up"), [("lon", "lat"), ("a", "b"), ("y_", "x_")])
def test_labelled_points_say_which_axis_is_which(across, up):
    data = xarray.DataArray(PICTURE.T, [(up, X), (across, X)])
    for picture in (data, data.T, data[::-1]):
        assert_read(SQUARE, (picture[across], picture[up]), picture)


def test_a_map_is_not_read_by_position_against_its_names():
    data = xarray.DataArray(PICTURE.T, [("lat", X), ("lon", X)])
    assert_read(SQUARE, (X, X), data.T)
    with pytest.raises(ValueError, match="would make 'y_m' the grid's x"):
        SQUARE.resample((X, X), data.rename(lat="y_m", lon="x_m"))
    nodal = xarray.DataArray(np.ones((40, 40)), [(x, SQUARE.axes[0]) for x in ("lat", "lon")])
    for read in (lambda: SQUARE.resample((X, X), data), lambda: SQUARE.integrate(nodal)):
        with pytest.raises(ValueError, match="would make 'lat' the grid's x"):
            read()


@pytest.mark.parametrize("name", [None, "x", "metres"])
def test_the_index_of_a_series_is_its_coordinate(name):
    series = pandas.Series(PROFILE, pandas.Index(X, name=name))
    for values in (series[::-1], series.iloc[SHUFFLE]):
        assert_read(LINE, X, values)
        assert_read(LINE, values.index, values)
    nodes = np.asarray(LINE.axes[0])
    nodal = pandas.Series(np.asarray(lopsided(nodes)), pandas.Index(nodes, name=name))
    np.testing.assert_array_equal(linear_problem(u0=nodal.iloc[::-1]).u0, nodal)
    with pytest.raises(ValueError, match="its own coordinates"):
        LINE.resample(X + 1, series)
    with pytest.raises(ValueError, match="33 other points.*resample"):
        linear_problem(u0=series.iloc[:33])
    with pytest.raises(ValueError, match="not ascending"):
        LINE.sample(lambda x: nodal.iloc[::-1])


def test_row_numbers_are_no_coordinates():
    table = pandas.DataFrame({"x": X[SHUFFLE], "u": PROFILE[SHUFFLE]})
    for rows in (table, table.sort_values("x"), table[table.x.abs() < 5], table.rename_axis("id")):
        assert_read(LINE, rows.x, rows.u)
    assert_read(LINE, table.x.sort_values(ascending=False), table.sort_values("u").u)
    stacked = pandas.concat({"first": table[:50], "second": table[50:]})
    assert_read(LINE, stacked.x, stacked.u)
    assert_read(LINE, X, table.sort_values("x").u)
    np.testing.assert_array_equal(
        linear_problem(u0=pandas.Series(LINE.sample(gaussian))).u0, LINE.sample(gaussian)
    )


def test_an_index_that_can_be_read_in_two_ways_is_refused():
    backwards, series = pandas.DataFrame({"x": X, "u": PROFILE})[::-1], pandas.Series(PROFILE, X)
    for points, values in [
        (np.arange(len(X)), backwards.u),
        (backwards.x, backwards.u.reset_index(drop=True)),
        (-series.index, series),
    ]:
        with pytest.raises(ValueError, match="either may be meant"):
            LINE.resample(points, values)


def test_an_index_may_be_converted_or_rounded():
    series = pandas.Series(PROFILE, 5e5 + 1000 * X)
    assert_read(LINE, (series.index - 5e5) / 1000, series)
    nodal = pandas.Series(LINE.sample(lopsided), np.round(LINE.axes[0], 3))
    np.testing.assert_array_equal(linear_problem(u0=nodal[::-1]).u0, nodal)


def test_a_table_is_read_by_its_index_and_its_columns(tmp_path):
    pandas.DataFrame(PICTURE.T, X, X).iloc[::-1].to_csv(tmp_path / "picture.csv")
    table = pandas.read_csv(tmp_path / "picture.csv", index_col=0)
    assert_read(SQUARE, (table.columns, table.index), table)
    assert_read(SQUARE, (X, X), table.T)
    assert_read(SQUARE, (X, X), table.rename_axis(index="y", columns="x"))
    with pytest.raises(ValueError, match="several levels.*unstack"):
        SQUARE.resample((X, X), table.stack())


@pytest.mark.parametrize("N", [64, 65])
@pytest.mark.parametrize(("shift", "unit"), [(5e5, 1), (0, 1e-6), (-300, 1), (7, 1e-3), (4e6, 1e3)])
def test_samples_that_the_nodes_miss_are_refused_with_a_grid_that_fits(N, shift, unit):
    x = shift + unit * X
    with pytest.raises(ValueError, match="miss the samples") as refusal:
        fp.Grid(N, L=4).resample(x, PROFILE)
    centre, L = map(float, re.search(r"center=(\S+) and L=(\S+) ", str(refusal.value)).groups())
    better = fp.Grid(N, L, center=centre)
    mass = better.integrate(better.resample(x, PROFILE))
    assert mass == pytest.approx(np.trapezoid(PROFILE, x), rel=1e-4)


def test_a_bump_between_the_nodes_is_refused_however_far_the_samples_reach():
    x = np.linspace(-200, 200, 8001)
    with pytest.raises(ValueError, match="miss the samples.*center=100 "):
        fp.Grid(64, L=4).resample(x, np.exp(-((x - 100) ** 2)))
    with pytest.raises(ValueError, match="miss the samples.*domain"):
        fp.IntervalGrid(50).resample(X + 100, PROFILE)


def test_converge_moves_its_grid_to_the_samples():
    def mass(grid):
        return grid.integrate(grid.resample(X + 5e5, PROFILE))

    found = fp.converge(mass, fp.Grid(64, L=4), tol=1e-3, progress=False)
    assert found.value == pytest.approx(np.trapezoid(PROFILE, X), rel=1e-3)


def test_noise_on_uneven_samples_is_not_amplified():
    rng, line = np.random.default_rng(0), fp.Grid(128, 3.0)
    x = rng.uniform(-6, 6, 300)
    noise = 0.01 * np.exp(-(x**2)) * rng.standard_normal(300)
    u = line.resample(x, np.exp(-(x**2)) + noise)
    # A plain spline is off by 70 times the noise.
    assert np.abs(u - line.sample(gaussian)).max() < 1.5 * np.abs(noise).max()


@pytest.mark.usefixtures("coarse")
def test_a_jump_in_the_samples_does_not_ring():
    x = np.linspace(-6, 6, 25)
    box = 1.0 * (np.abs(x) < 2.2)
    u = SQUARE.resample((x, x), np.outer(box, box) * (1 - 2j))
    assert (u.real.min(), u.real.max(), u.imag.min(), u.imag.max()) == (0, 1, -2, 0)


def test_a_peak_between_sparse_samples_is_kept():
    x, line = np.arange(-6.25, 6.5, 0.5), fp.Grid(129, 3.0)
    assert np.exp(-(x**2)).max() < 0.94
    assert np.abs(line.resample(x, np.exp(-(x**2))) - line.sample(gaussian)).max() < 5e-3
