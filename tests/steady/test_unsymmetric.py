"""Eigenpairs of operators that are not symmetric."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from helpers import error

import fracpde as fp
from fracpde.steady import leftmost

UNIT = fp.IntervalGrid(400, 0.0, 1.0)
SQUARES = (np.arange(1, 4) * np.pi) ** 2


def carried(grid, b):
    return fp.FractionalLaplacian(grid, 1.0) + fp.Drift(grid, b)


def test_a_drift_on_an_interval():
    grid = fp.IntervalGrid(1500, 0.0, 1.0)
    found, x = fp.eigenpairs(carried(grid, 6.0), 3), grid.axes[0]
    assert found.values.dtype == found.functions.dtype == float
    assert error(found.values / (SQUARES + 9), 1.0) < 1e-4
    first = np.exp(3 * x) * np.sin(np.pi * x)
    assert error(found.functions[0], first / grid.integrate(first**2) ** 0.5) < 1e-4


@pytest.mark.parametrize("N", [100, 200])
def test_one_sided_jumps(N):
    """The least is the first zero of Mittag-Leffler's E(α, α; -λ 2^α |cos πs|)."""

    def series(value):
        n = np.arange(80)
        return ((-value * 2**1.5 * 0.5**0.5) ** n / scipy.special.gamma(1.5 * n + 1.5)).sum()

    found = fp.eigenpairs(fp.Jumps(fp.IntervalGrid(N), 0.75, 1.0), 1).values[0]
    assert error(found, scipy.optimize.brentq(series, 2, 3)) < 1e-4


def test_a_medium_has_the_real_values_of_its_string():
    """For -x² u'' on (1, e) they are 1/4 + k²π²."""
    grid = fp.IntervalGrid(800, 1.0, np.e)
    op = grid.axes[0] ** 2 * fp.FractionalLaplacian(grid, 1.0)
    assert error(fp.eigenpairs(op, 2).values / (SQUARES[:2] + 0.25), 1.0) < 2e-4


@pytest.mark.parametrize("N", [32, 300])
def test_they_are_complex_if_they_must_be(N, tmp_path):
    ring = fp.BoxGrid(N, b=2 * np.pi, walls="periodic")
    found = fp.eigenpairs(0.1 * fp.FractionalLaplacian(ring, 0.6) + fp.Drift(ring, 3.0), 5)
    k = np.array([0, -1, 1, -2, 2])
    assert error(found.values, 0.1 * abs(k) ** 1.2 + 3j * k) < 1e-9
    assert error(abs(found.functions), (2 * np.pi) ** -0.5) < 1e-7
    found.save(tmp_path / "pairs.nc")
    loaded = fp.load(tmp_path / "pairs.nc")
    assert np.array_equal(loaded.values, found.values)
    assert np.array_equal(loaded.functions, found.functions)


def test_an_odd_symbol_in_a_well():
    """With u = exp(bx/2) v it is the harmonic oscillator, raised by b²/4."""
    op = fp.Multiplier(fp.Grid(100, L=4.0), lambda k: k**2 + 1j * k, radial=False)
    assert error(fp.eigenpairs(op, 3, lambda x: x**2).values, [1.25, 3.25, 5.25]) < 1e-6


def test_a_variable_order_that_does_not_vary():
    op = fp.VariableOrder(fp.IntervalGrid(100), np.full(100, 0.5))
    assert error(fp.eigenpairs(op, 2).values, [1.1577739, 2.7547547]) < 1e-4


def test_a_complex_operator():
    op = (1 + 2j) * fp.FractionalLaplacian(fp.IntervalGrid(200), 0.5)
    assert error(fp.eigenpairs(op, 2).values, (1 + 2j) * np.array([1.1577739, 2.7547547])) < 1e-5


@pytest.mark.parametrize("mild", [np.inf, 0.0], ids=["directly", "by the inverse"])
def test_double_values_are_found_twice_without_a_matrix(mild, monkeypatch):
    monkeypatch.setattr(leftmost, "_MILD", mild)
    torus = fp.BoxGrid(48, b=2 * np.pi, dim=2, walls="periodic")
    found = fp.eigenpairs(fp.FractionalLaplacian(torus, 0.75) + fp.Drift(torus, (0.5, 0.0)), 5)
    assert error(np.sort_complex(found.values.round(6)), [0, 1 - 0.5j, 1, 1, 1 + 0.5j]) < 1e-6
    assert np.linalg.svd(found.functions.reshape(5, -1))[1].min() > 0.1


@pytest.mark.slow
def test_a_drift_on_a_square():
    square = fp.DomainGrid(64, [(0, 0), (1, 0), (1, 1), (0, 1)])
    found = fp.eigenpairs(carried(square, (3.0, 1.0)), 3)
    assert error(found.values / (np.pi**2 * np.array([2, 5, 5]) + 2.5), 1.0) < 2e-3


def test_on_the_whole_space_only_bound_states_count():
    """With u = exp(bx/2) v, it is Pöschl and Teller's well, raised by b²/4."""
    op = carried(fp.Grid(200, L=5.0), 0.5)
    found = fp.eigenpairs(op, 2, lambda x: -6 / jnp.cosh(x) ** 2)
    assert error(found.values, np.array([-4, -1]) + 1 / 16) < 1e-6
    with pytest.raises(ValueError, match="Only 2 of these 3"):
        fp.eigenpairs(op, 3, lambda x: -6 / jnp.cosh(x) ** 2)


@pytest.mark.parametrize("line", [fp.Grid(200, L=6.0), fp.Grid(96, L=3.0), fp.Grid(97, L=3.0)])
def test_a_linear_well_has_one_eigenvalue(line):
    """Every tail x^(-1-λ) belongs to an eigenfunction, and the grid picks some of those."""
    op = carried(line, lambda x: -x)
    assert abs(fp.eigenpairs(op).values[0]) < 1e-9
    with pytest.raises(ValueError, match="Only 1 of these 3"):
        fp.eigenpairs(op, 3)


def test_a_double_well_has_the_levels_of_its_schroedinger_operator():
    """With U' = x³ - x, that has the potential U'²/4 - U''/2."""
    line = fp.Grid(200, L=4.0)
    op = fp.FractionalLaplacian(line, 1.0)
    exact = fp.eigenpairs(op, 4, lambda x: (x**3 - x) ** 2 / 4 - (3 * x**2 - 1) / 2).values
    assert error(fp.eigenpairs(op + fp.Drift(line, lambda x: x - x**3), 4).values, exact) < 1e-6


def test_a_grid_that_is_too_coarse_for_the_drift_is_warned_of():
    with pytest.warns(fp.AccuracyWarning, match="Raise N"):
        fp.eigenpairs(carried(fp.IntervalGrid(40, 0.0, 1.0), 40.0))


def test_first_and_second_derivatives():
    def value(b):
        return fp.eigenpairs(carried(UNIT, b), 2).values[1]

    def middle(b):
        return UNIT.interpolate(fp.eigenpairs(carried(UNIT, b)).functions[0], 0.25)

    assert error(jax.grad(value)(3.0), 1.5) < 2e-3
    assert error(jax.jacfwd(jax.jacfwd(value))(3.0), 0.5) < 2e-3
    assert error(jax.grad(middle)(3.0), (middle(3.001) - middle(2.999)) / 0.002) < 1e-5


@pytest.mark.parametrize("shape", [(24,), pytest.param((48, 40), marks=pytest.mark.slow)])
def test_the_derivative_of_a_complex_value(shape):
    grid = fp.BoxGrid(shape, b=(2 * np.pi, 2.0)[: len(shape)], walls="periodic")

    def value(x):
        op = x[0] * fp.FractionalLaplacian(grid, 0.6) + fp.Drift(grid, (x[1], 0.0)[: len(shape)])
        return fp.eigenpairs(op, 3).values[2]

    assert error(jax.jacfwd(value)(jnp.array([0.5, 1.0])), [1, 1j]) < 1e-6


def test_jit_is_refused():
    with pytest.raises(TypeError, match="cannot run under jit or vmap"):
        jax.jit(lambda b: fp.eigenpairs(carried(UNIT, b)).values)(1.0)
