"""`DomainGrid` as a grid: its nodes, its input, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from helpers import DISC, ROOM, error

import fracpde as fp


def wave(x, y):
    return np.sin(2 * x + 0.3) * np.cos(y - 0.2)


def test_the_nodes_of_a_rectangle_are_its_pixels():
    grid = fp.DomainGrid(12, [(0, 0), (12, 0), (12, 7), (0, 7)])
    pixels = np.random.default_rng(0).uniform(size=(12, 7))
    np.testing.assert_allclose(grid.axes[0], np.arange(12) + 0.5)
    np.testing.assert_allclose(grid.axes[1], np.arange(7) + 0.5)
    np.testing.assert_array_equal(grid.picture(pixels.ravel()), pixels)
    assert grid.integrate(pixels) == pytest.approx(pixels.sum())
    assert error(grid.interpolate(pixels, *grid.nodes), pixels.ravel()) < 1e-12
    with fp.unchecked():
        assert error(grid.resample(grid.axes, pixels), pixels.ravel()) < 1e-12


def test_holes_and_several_pieces():
    region = DISC.difference(shapely.Point(0.1, 0).buffer(0.4)) | shapely.box(1.5, -1, 3, 0)
    grid = fp.DomainGrid(96, region)
    assert shapely.contains_xy(region, *map(np.asarray, grid.nodes)).all()
    assert grid.integrate(np.ones(grid.shape)) == pytest.approx(region.area, rel=5e-3)
    assert np.isnan(grid.picture(np.ones(grid.shape))).sum() == 96 * 48 - grid.size
    assert grid.region.equals(region)
    assert grid.with_scale(2 * grid.L).region.area == pytest.approx(4 * region.area)
    found = grid.interpolate(np.ones(grid.shape), [0.1, 1.2, 0.7, 2.0, 3.0], [0, 0, 0, -0.5, -1])
    np.testing.assert_allclose(found, [0, 0, 1, 1, 1])


def test_interpolation_is_of_fourth_order_inside_and_can_be_traced():
    x, y = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 50))
    grids = [fp.DomainGrid(N, DISC) for N in (24, 48)]
    errors = [
        error(jax.jit(fp.DomainGrid.interpolate)(g, g.sample(wave), x, y), wave(x, y))
        for g in grids
    ]
    assert errors[1] < errors[0] / 12 < 1e-5


def test_cell_averages_keep_the_mass_of_a_jump():
    u = ROOM.sample(lambda x, y: 1.0 * (np.hypot(x - 0.6, y - 0.55) < 0.33), average=True)
    assert ROOM.integrate(u) == pytest.approx(np.pi * 0.33**2, rel=1e-4)


def test_a_function_need_not_be_defined_outside():
    grid = fp.DomainGrid(24, DISC)
    problem = fp.EvolutionProblem(
        fp.FractionalLaplacian(grid, 0.5), lambda x, y: jnp.sqrt(1 - x**2 - y**2)
    )
    means = grid.sample(lambda x, y: jnp.sqrt(1 - x**2 - y**2), average=True)
    assert error(means, problem.u0) < 0.03


def test_a_bump_between_the_nodes_is_warned_of():
    with pytest.warns(fp.AccuracyWarning, match=r"near x = 0\.[45].*Raise N"):
        fp.EvolutionProblem(
            fp.FractionalLaplacian(ROOM, 0.5),
            lambda x, y: jnp.exp(-4000 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)),
        )


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ([(0, 0), (1, 1), (1, 0), (0, 1)], "do not cross themselves"),
        ([(0, 0), (1, 1), (2, 2)], "no area"),
        ([(0, 0), (1, 1)], "three or more vertices"),
        ([[0, 1, 1, 0], [0, 0, 1, 1]], "rows of x and y"),
        ([(0, 0), (1, np.nan), (0, 1)], "finite"),
        (shapely.LineString([(0, 0), (1, 1)]), "polygon or a multipolygon"),
        (shapely.Polygon(), "no area"),
        ("disc", "vertices"),
    ],
)
def test_a_bad_region_is_refused(region, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fp.DomainGrid(16, region)


LEFT, RIGHT, WHOLE = shapely.box(0, 0, 1, 1), shapely.box(1.5, 0, 2.5, 1), shapely.box(0, 0, 2, 1)


@pytest.mark.parametrize(
    ("region", "kind"),
    [
        (LEFT | RIGHT | shapely.box(0, 0.48, 2, 0.52), "neck"),
        (LEFT | shapely.box(0, 0.48, 2, 0.52), "neck"),
        (LEFT | shapely.box(1.95, 0, 2, 0.05), "neck"),
        (LEFT | shapely.box(1.02, 0, 2, 1), "gap"),
        (WHOLE - shapely.box(1, 0.5, 1.02, 1), "gap"),
        (WHOLE - shapely.Point(1, 0.5).buffer(0.02), "gap"),
    ],
)
def test_what_is_too_thin_is_warned_of_until_the_lattice_holds_it(region, kind):
    with pytest.warns(fp.AccuracyWarning, match=kind):
        fp.DomainGrid(32, region)
    assert fp.DomainGrid(240, region).size > 10_000


def test_a_slit_of_no_width_is_warned_of():
    for region in (LEFT | shapely.box(1 + 1e-9, 0, 2, 1), WHOLE - shapely.box(1, 0.3, 1.0001, 1)):
        with pytest.warns(fp.AccuracyWarning, match="gap"):
            fp.DomainGrid(32, region)


def test_sharp_corners_are_no_necks():
    star = [
        (r * np.cos(k * np.pi / 5), r * np.sin(k * np.pi / 5)) for k, r in enumerate([1, 0.4] * 5)
    ]
    for region in (
        star,
        [(0, 0), (3, 0), (0, 1)],
        DISC - shapely.Polygon([(0, 0), (2, 0), (2, 1)]),
    ):
        assert fp.DomainGrid(48, region).size > 300


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda op: fp.DomainGrid(5000, DISC), "from 8 to 1024"),
        (lambda op: fp.Multiplier(ROOM, lambda k: k), "eigenbasis"),
        (lambda op: op.resolvent(np.ones(ROOM.shape), -1.0), "at least 0"),
        (lambda op: fp.tune_scale(op, wave), "cannot be tuned"),
        (
            lambda op: fp.solve(fp.EvolutionProblem(op, wave), 1.0, regrid=True),
            "whole space, which has no wall",
        ),
        (lambda op: fp.solve(fp.EvolutionProblem(op, wave), 1.0, solver=fp.ETDRK4()), "DomainGrid"),
        (lambda op: fp.FractionalPLaplacian(ROOM, 0.9, 6, "levels"), "at most 4"),
        (lambda op: fp.FractionalPLaplacian(ROOM, 0.5, 3, "collocation"), "must be one of"),
        (lambda op: fp.FractionalPLaplacian(ROOM, 0.5, 3, memory_budget=2000).assemble(), "budget"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call(fp.FractionalLaplacian(ROOM, 0.5))
