import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, PLANE, RADIAL, error, gaussian, lopsided, python

import fracpde as fp

GRIDS = [
    fp.Grid(96, L=3.0),
    fp.Grid((80, 97), L=(3.0, 4.0)),
    fp.Grid(80, L=3.0, dim=3),
    *(fp.RadialGrid(64, L=3.0, dim=dim) for dim in (1, 2, 3, 8)),
    *(fp.LogRadialGrid(600, L=1.0, dim=dim, r_max=1e3) for dim in (1, 2, 3)),
]


@pytest.mark.parametrize("grid", GRIDS, ids=lambda g: f"{type(g).__name__}{g.dim}")
def test_integrates_and_interpolates_a_gaussian(grid):
    u = grid.sample(gaussian)
    assert all(np.all(np.diff(x) > 0) for x in grid.axes)
    assert grid.integrate(u) == pytest.approx(math.pi ** (grid.dim / 2), rel=1e-9)
    points = np.random.default_rng(0).uniform(-2, 2, (len(grid.shape), 7))
    assert error(grid.interpolate(u, *points), gaussian(*points)) < 1e-8
    assert error(grid.with_scale(2 * grid.L).integrate(u), 2**grid.dim * grid.integrate(u)) < 1e-14


def test_axis_k_is_coordinate_k_and_coordinates_broadcast():
    grid = fp.Grid((80, 97), L=(3.0, 4.0))
    u = grid.sample(lopsided) * (1 + 2j)
    assert error(u[30, 50].real, lopsided(grid.axes[0][30], grid.axes[1][50])) < 1e-14
    x, y = np.linspace(-1, 1, 4)[:, None], np.linspace(-2, 1, 3)[None, :]
    assert error(grid.interpolate(u, x, y), lopsided(x, y) * (1 + 2j)) < 1e-8


def test_radial_grid_on_the_line_is_half_of_the_line():
    assert error(fp.RadialGrid(20, 2.0).axes[0], fp.Grid(40, 2.0).axes[0][20:]) < 1e-12


def test_log_grid_interpolates_relative_to_a_tail():
    grid, r = fp.LogRadialGrid(600, r_max=1e30), np.geomspace(1e-3, 1e27, 9)
    values = grid.interpolate(grid.sample(lambda r: (1 + r**2) ** -0.7), r)
    np.testing.assert_allclose(values, (1 + r**2) ** -0.7, rtol=1e-6)


def test_a_new_scale_reuses_the_eigenbasis():
    assert LINE.with_scale(7).eigenbasis().axes[0] is fp.Grid(33).eigenbasis().axes[0]


@pytest.mark.parametrize("N", [200, 201])
@pytest.mark.parametrize(
    ("extension", "u"),
    [
        ("even", lambda x: jnp.exp(-((x - 0.3) ** 2))),
        ("even", lambda x: x / jnp.sqrt(1 + x**2)),
        ("odd", lambda x: 1 / jnp.sqrt(1 + x**2)),
        ("periodic", lambda x: (1 + x) / (1 + x**2)),
    ],
)
def test_differentiation_matrices(N, extension, u):
    x = fp.Grid(N, L=3.0).axes[0]
    Dx, Dxx = fp.differentiation_matrices(N, 3.0, extension)
    assert error(Dx @ u(x), jax.vmap(jax.grad(u))(x)) < 1e-11
    assert error(Dxx @ u(x), jax.vmap(jax.grad(jax.grad(u)))(x)) < 1e-10


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: np.exp(-(x**2) - 2 * y**2),
        lambda x, y: math.exp(-(x**2) - 2 * y**2),
        lambda x, y: math.exp(-(x**2) - 2 * y**2) if x < 1e9 else 0,
    ],
)
def test_functions_may_use_numpy_or_math_even_when_traced(f):
    def total(L, f):
        return PLANE.with_scale(L).sample(f).sum()

    expected = jax.value_and_grad(total)(PLANE.L, lambda x, y: jnp.exp(-(x**2) - 2 * y**2))
    value, gradient = jax.jit(jax.value_and_grad(total), static_argnums=1)(PLANE.L, f)
    assert error(total(PLANE.L, f), expected[0]) < 1e-14
    assert error(value, expected[0]) < 1e-14
    assert error(gradient, expected[1]) < 1e-7


def test_a_constant_function_and_loose_numbers():
    grid = fp.Grid([np.int32(9), 12.0], L=np.array([2, 3]))
    assert grid.shape == (9, 12)
    np.testing.assert_array_equal(grid.sample(lambda x, y: 2), np.full((9, 12), 2.0), strict=True)


def test_resampling_in_either_order():
    x, y = np.linspace(6, -6, 301), np.random.default_rng(0).permutation(np.linspace(-5, 5, 251))
    values = lopsided(x[:, None], y[None, :])
    assert error(PLANE.resample((x, y), values), PLANE.sample(lopsided)) < 1e-6
    r = np.linspace(0.01, 6, 300)
    assert error(RADIAL.resample(list(r), list(np.exp(-(r**2)))), RADIAL.sample(gaussian)) < 1e-6
    with pytest.raises(ValueError, match="transposed"):
        PLANE.resample((x, y), values.T)


def test_resampling_asks_what_lies_beyond_data_that_has_not_decayed():
    x = np.linspace(-20, 20, 2001)
    with pytest.raises(ValueError, match="outside"):
        LINE.resample(x, np.tanh(x))
    assert error(LINE.resample(x, np.tanh(x), outside="edge"), LINE.sample(jnp.tanh)) < 1e-7
    assert LINE.resample(x, np.tanh(x), outside=5)[0] == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fp.Grid(2), "`N` must be an integer from 3 to 20000; received 2"),
        (lambda: fp.Grid(10.5), "`N`.*received 10.5"),
        (lambda: fp.Grid(10**6), "`N`.*20000"),
        (lambda: fp.Grid(1000, dim=3), "limit is 1e\\+08.*RadialGrid"),
        (lambda: fp.Grid(8, L=0), "`L` must be finite and greater than 0; received 0"),
        (lambda: fp.Grid(8, L=np.nan), "`L`.*nan"),
        (lambda: fp.Grid((8, 8), L=(1, 2, 3)), "`L`.*2 axes"),
        (lambda: fp.Grid((8, 8), dim=3), "`N`.*dim = 3"),
        (lambda: fp.RadialGrid(50, dim=9), "`dim`.*1 to 8.*LogRadialGrid"),
        (lambda: fp.RadialGrid(5000), "`N`.*3000"),
        (lambda: fp.LogRadialGrid(20, r_max=1e30), "`N` must be at least 70"),
        (lambda: fp.LogRadialGrid(900, dim=16), "`r_max`.*overflow"),
        (lambda: fp.differentiation_matrices(8, extension="both"), "`extension`.*'both'"),
        (lambda: PLANE.integrate(np.ones((12, 9))), "transposed"),
        (lambda: PLANE.integrate(np.ones(108)), "flattened"),
        (lambda: LINE.integrate(np.ones((33, 1))), "column"),
        (lambda: LINE.integrate(np.ones(30)), "shape \\(33,\\); received \\(30,\\)"),
        (lambda: PLANE.interpolate(np.ones((9, 12)), 0.0), "2 array"),
        (lambda: PLANE.sample(lambda x: x), "2 coordinate"),
        (lambda: LINE.resample([0, 1, 1], [0, 1, 0]), "twice"),
        (lambda: RADIAL.resample([1, 1.1, 9], [1, 1, 0], outside=0.0), "hole at the centre"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_import_changes_nothing_and_float32_needs_no_warning():
    result = python(
        "import warnings, sys, jax, fracpde as fp\n"
        "warnings.simplefilter('always', fp.AccuracyWarning)\n"
        "assert not jax.config.jax_enable_x64\n"
        "assert not {'matplotlib', 'xarray'} & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2)  # fails once any array exists\n"
        "grid, other = fp.Grid(16, 2), fp.RadialGrid(16)\n"
        "u = grid.sample(lambda x: 1 / (1 + x**2))\n"
        "assert jax.numpy.isfinite(fp.FractionalPLaplacian(grid, 0.5, 1.8)(u)).all()\n"
    )
    assert result.returncode == 0, result.stderr
    assert "float32" not in result.stderr


@pytest.mark.parametrize(
    "grid", [fp.LogRadialGrid(200, 1.0, 2, 1e10), fp.IntervalGrid(201)], ids=repr
)
def test_interpolation_at_a_node_gives_that_node_and_not_its_neighbour(grid):
    u = np.arange(grid.size, dtype=float)
    np.testing.assert_allclose(grid.interpolate(u, grid.axes[0]), u, atol=1e-6)


def test_the_three_point_eigenbasis_is_that_of_the_laplacian():
    grid = fp.Grid(200, 3.0)
    basis, x = grid.three_point_eigenbasis(), np.asarray(grid.axes[0])
    image = basis.multiply(basis.eigenvalues(grid.scales()), grid.sample(gaussian))
    assert error(image, (2 - 4 * x * x) * np.exp(-x * x)) < 2e-3


@pytest.mark.parametrize("grid", [LINE, RADIAL], ids=repr)
def test_doubling_the_scale_keeps_the_mass_of_a_heavy_tail(grid):
    u = (1 + np.asarray(grid.axes[0]) ** 2) ** (-(grid.dim + 0.6) / 2)
    larger, moved = grid.enlarged(u, 0.6)
    assert error(larger.integrate(moved), grid.integrate(u)) < 1e-13


def test_the_gradient_of_a_constant_is_exactly_zero():
    assert not np.any(LINE.gradient(np.full(LINE.shape, 1e6 * np.pi)))
