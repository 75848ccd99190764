"""Ordinary input is read rightly, or refused with the cause."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from helpers import LINE, PLANE, RADIAL, gaussian, linear_problem, lopsided, mesh_of

import fracpde as fp

SQUARE = fp.Grid(24, L=(2.0, 3.0))


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: np.exp(-(np.linalg.norm([x, y]) ** 2)),
        lambda x, y: jnp.exp(-(jnp.linalg.norm(jnp.array([x, y])) ** 2)),
        lambda x, y: np.exp(-np.sum(np.square([x, y]))),
        lambda x, y: np.prod([np.exp(-x * x), np.exp(-y * y)]),
    ],
)
def test_a_function_that_reduces_over_its_arguments(f):
    exact = gaussian(*mesh_of(SQUARE))
    np.testing.assert_allclose(SQUARE.sample(f), exact, atol=1e-14)
    np.testing.assert_allclose(linear_problem(u0=f, grid=SQUARE).u0, exact, atol=1e-14)


def test_a_constant_stays_one():
    assert (SQUARE.sample(lambda x, y: 2.5) == 2.5).all()


@pytest.mark.parametrize("xp", [np, jnp], ids=["NumPy", "JAX"])
def test_a_reduction_inside_a_formula_is_refused(xp):
    with pytest.raises(ValueError, match="axis=0"):
        SQUARE.sample(lambda x, y: x * xp.exp(-xp.linalg.norm(xp.array([x, y]))))
    SQUARE.sample(lambda x, y: x * xp.exp(-xp.linalg.norm(xp.array([x, y]), axis=0)))
    SQUARE.sample(lambda x, y: xp.exp(-x * x - y * y) / xp.exp(-x * x - y * y).sum())


def test_a_reduction_inside_a_formula_is_refused_under_transformations():
    def mass(a, axis):
        return SQUARE.integrate(
            SQUARE.sample(lambda x, y: a * (x + 1) * bell(jnp.array([x, y]), axis))
        )

    def bell(point, axis):
        return jnp.exp(-jnp.sum(point**2, axis))

    with pytest.raises(ValueError, match="axis=0"):
        jax.grad(mass)(1.0, None)
    with pytest.raises(Exception, match="axis=0"):
        jax.jit(mass, static_argnums=1)(1.0, None).block_until_ready()
    assert jax.jit(mass, static_argnums=1)(1.0, 0) == pytest.approx(np.pi, rel=1e-4)


def test_scaling_by_a_maximum_and_seeded_noise_mix_nothing():
    def noisy(x):
        return gaussian(x) + 0.01 * np.random.default_rng(0).standard_normal(np.shape(x))

    def scaled(a):
        return LINE.sample(lambda x: a * gaussian(x) / gaussian(x).max())

    np.testing.assert_allclose(LINE.sample(noisy), noisy(np.asarray(LINE.axes[0])))
    np.testing.assert_allclose(jax.jit(scaled)(2.0), 2 * gaussian(LINE.axes[0]))


def test_a_slow_function_is_not_sampled_many_times_over():
    points = []

    def slow(x):
        points.append(float(x))
        time.sleep(1e-3)
        return math.exp(-x * x)

    LINE.sample(slow)
    assert len(points) < 2000


def test_vectorize_does_not_truncate():
    hat = np.vectorize(lambda x: max(0, 1 - x * x))
    exact = np.maximum(0, 1 - np.asarray(LINE.axes[0]) ** 2)
    np.testing.assert_allclose(LINE.sample(hat), exact)
    np.testing.assert_allclose(LINE.sample(lambda x: 2 * hat(x)), 2 * exact)


def labelled(x, y):
    return xarray.DataArray(np.asarray(lopsided(x[:, None], y[None])), {"x": x, "y": y})


@pytest.mark.parametrize(
    "edit",
    [
        lambda a: a.T,
        lambda a: a[::-1],
        lambda a: a[:, ::-1].T,
        lambda a: a.roll(x=5, roll_coords=True),
    ],
)
def test_labels_are_followed(edit):
    nodal = labelled(*map(np.asarray, SQUARE.axes))
    np.testing.assert_array_equal(linear_problem(u0=edit(nodal), grid=SQUARE).u0, nodal)
    x, y = np.linspace(-5, 5, 90), np.linspace(-4, 4, 90)
    for points in ((x, y), (edit(labelled(x, y)).y, edit(labelled(x, y)).x)):
        found = SQUARE.resample(points, edit(labelled(x, y)))
        np.testing.assert_allclose(found, nodal, atol=1e-4)


def test_labels_of_other_nodes_are_refused():
    elsewhere = labelled(*map(np.asarray, SQUARE.with_scale(1.0).axes))
    with pytest.raises(ValueError, match="coordinate 'x'.*resample"):
        linear_problem(u0=elsewhere, grid=SQUARE)
    with pytest.raises(ValueError, match="its own coordinates"):
        SQUARE.resample(SQUARE.axes, elsewhere)


def test_points_that_differ_by_rounding_are_one():
    x = np.r_[np.linspace(-6, 0.3, 64), np.linspace(0.1 + 0.2, 6, 58)]
    values = np.exp(-(x**2)) + 1e-6 * (np.arange(len(x)) % 2)
    np.testing.assert_allclose(LINE.resample(x, values), LINE.sample(gaussian), atol=1e-4)
    with pytest.raises(ValueError, match="twice"):
        LINE.resample(x, values * (np.arange(len(x)) < 64))


def test_outside_is_not_the_centre_of_a_radial_grid():
    r = np.linspace(0.15, 6, 60)
    np.testing.assert_allclose(
        RADIAL.resample(r, np.exp(-(r**2)), outside=0.0), RADIAL.sample(gaussian), atol=1e-3
    )
    with pytest.raises(ValueError, match="hole at the centre"):
        RADIAL.resample(r + 1, np.exp(-(r**2)), outside=0.0)


def test_one_repeat_among_many_times_is_named():
    ts = np.linspace(0, 1, 1000)
    ts[613] = ts[612]
    with pytest.raises(ValueError, match="indices 612 and 613") as refusal:
        fp.solve(linear_problem(), ts)
    assert len(str(refusal.value)) < 250


def test_a_centre_only_moves_the_picture(tmp_path):
    def run(grid, **options):
        centre = np.broadcast_to(grid.center, grid.dim)
        problem = linear_problem(u0=lambda *x: lopsided(*map(np.subtract, x, centre)), grid=grid)
        return fp.solve(problem, [0.1, 300.0], **options)

    line = fp.Grid(96, 3.0)
    here, there = run(line, regrid=True), run(line.with_center(-70.0), regrid=True)
    assert there.stats["num_regrids"] > 0
    np.testing.assert_allclose(there.us, here.us, atol=1e-12)
    np.testing.assert_allclose(there[1].grid.axes[0], here[1].grid.axes[0] - 70)
    there.save(tmp_path / "run.nc")
    back = fp.load(tmp_path / "run.nc")[1]
    assert back.grid.center == -70
    assert back.grid.interpolate(back.u, -69.0) == pytest.approx(
        here[1].grid.interpolate(here.us[1], 1.0)
    )


def test_a_centre_for_each_axis():
    grid = fp.Grid((40, 41), 3.0, center=(30.0, -5.0))
    u = grid.sample(lambda x, y: gaussian(x - 30.5, y + 5))
    assert grid.integrate(u) == pytest.approx(np.pi, 1e-6)
    assert grid.interpolate(u, 30.5, -5.0) == pytest.approx(1, 1e-4)
    assert jax.tree.leaves(grid) == [grid.L]
    with pytest.raises(ValueError, match="`center` must be one number or one for each"):
        PLANE.with_center((1.0, 2.0, 3.0))


def test_tuning_keeps_the_centre_and_says_what_it_is_doing(capsys, monkeypatch):
    monkeypatch.setattr("fracpde._core.progress.SILENT_SECONDS", 0.0)
    op = fp.FractionalLaplacian(fp.Grid(64, 0.1, center=40.0), 0.7)
    tuned = fp.tune_scale(op, lambda x: gaussian(x - 40))
    assert tuned.operator.grid.center == 40
    assert 5 < tuned.L < 12
    assert "tune_scale: " in capsys.readouterr().err


def test_a_small_bump_survives_a_wrapped_vectorize():
    hat = np.vectorize(lambda x, y: max(0, 0.3 - (x - 2) ** 2 - (y + 1) ** 2))
    x, y = mesh_of(SQUARE)
    exact = np.maximum(0, 0.3 - (x - 2) ** 2 - (y + 1) ** 2)
    assert exact.any()
    np.testing.assert_allclose(SQUARE.sample(lambda x, y: 2 * hat(x, y)), 2 * exact)


def test_piecewise_is_read_on_the_host():
    def cap(x, y):
        return np.piecewise(x * x + y * y, [x * x + y * y < 4], [lambda q: 4 - q, 0])

    np.testing.assert_allclose(SQUARE.sample(cap), cap(*mesh_of(SQUARE)))


def test_a_function_may_not_return_labels_in_another_order():
    nodal = labelled(*map(np.asarray, SQUARE.axes))
    np.testing.assert_array_equal(SQUARE.sample(lambda x, y: nodal), nodal)
    for other in (nodal.T, nodal[::-1]):
        with pytest.raises(ValueError, match="out of order or not ascending"):
            SQUARE.sample(lambda x, y, other=other: other)
        with pytest.raises(ValueError, match="out of order or not ascending"):
            linear_problem(grid=SQUARE, source=lambda t, u, args, other=other: other)


def test_resampling_warns_of_a_bump_that_the_nodes_miss():
    line = fp.Grid(128, 3.0)
    x = np.linspace(-200, 200, 8001)
    with pytest.warns(fp.AccuracyWarning, match="does not resolve `values`"):
        line.resample(x, np.exp(-(x**2)) + np.exp(-((x - 100) ** 2)))
