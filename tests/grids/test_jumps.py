"""Data that is given as a function with jumps enters by its cell averages."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import ROOT, gaussian

import fracpde as fp

LINE = fp.Grid(200, L=5.0)
HALF = fp.FractionalLaplacian(LINE, 0.5)


def evolved(u0):
    return fp.solve(fp.EvolutionProblem(HALF, u0), 1.0)


@pytest.mark.parametrize(
    "indicator",
    [
        lambda x: jnp.where(abs(x) < 1, 1.0, 0.0),
        lambda x: (x > -1) & (x < 1),
        lambda x: jnp.heaviside(1 - x * x, 0.0),
        lambda x: (jnp.sign(x + 1) - jnp.sign(x - 1)) / 2,
        lambda x: np.where(np.abs(np.asarray(x)) < 1, 1.0, 0.0),
        lambda x: 1.0 if abs(x) < 1 else 0.0,
    ],
)
def test_the_indicator_of_an_interval(indicator):
    """u(0, t) is 2 arctan(1/t)/π."""
    sol = evolved(indicator)
    assert LINE.interpolate(sol.us[0], 0.0) == pytest.approx(0.5, rel=1e-3)
    assert sol.mass[0] == pytest.approx(2.0, rel=1e-6)


def test_it_has_its_derivative_in_the_place_of_the_jump():
    def mass_and_centre(a):
        sol = evolved(lambda x: jnp.where(abs(x) < a, 1.0, 0.0))
        return jnp.stack([sol.mass[0], LINE.interpolate(sol.us[0], 0.0)])

    np.testing.assert_allclose(jax.jacrev(mass_and_centre)(1.0), [2, 1 / np.pi], 1e-2)
    widths = jnp.linspace(0.5, 2, 7)
    values, slopes = jax.jit(jax.vmap(lambda a: jax.jvp(mass_and_centre, (a,), (1.0,))))(widths)
    np.testing.assert_allclose(values[:, 0], 2 * widths, 1e-10)
    np.testing.assert_allclose(slopes[:, 0], 2, 1e-10)


@pytest.mark.parametrize(
    "grid",
    [
        fp.Grid(64, L=3.0, dim=2),
        fp.RadialGrid(48, L=3.0, dim=2),
        fp.LogRadialGrid(200, dim=2, r_max=1e8),
        fp.BallGrid(48, 2.0, dim=2),
        fp.DomainGrid(32, [(-2, -2), (2, -2), (2, 2), (-2, 2)]),
    ],
    ids=lambda grid: type(grid).__name__,
)
def test_the_area_of_a_disc_and_its_derivative(grid):
    def area(radius):
        op = fp.FractionalLaplacian(grid, 0.5)
        problem = fp.EvolutionProblem(op, lambda *x: sum(a * a for a in x) < radius**2)
        return grid.integrate(problem.u0)

    assert area(1.0) == pytest.approx(np.pi, rel=1e-5)
    np.testing.assert_allclose(jax.value_and_grad(area)(1.0), [np.pi, 2 * np.pi], 5e-3)


def test_explicit_averages_move_with_a_jump_too():
    def mass(a):
        return LINE.integrate(LINE.sample(lambda x: (x > a) * gaussian(x), average=True))

    assert jax.jit(jax.grad(mass))(0.0) == pytest.approx(-1.0, rel=1e-3)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.where(abs(x) < 1, 1 - x * x, 0.0),
        lambda x: jnp.where(x > 0, gaussian(x), gaussian(2 * x)),
        lambda x: jnp.maximum(1 - abs(x), 0),
    ],
)
def test_a_continuous_function_keeps_its_values(f):
    with fp.unchecked():
        np.testing.assert_array_equal(fp.EvolutionProblem(HALF, f).u0, LINE.sample(f))
        compiled = jax.jit(lambda c: fp.EvolutionProblem(HALF, lambda x: c * f(x)).u0)(1.0)
        np.testing.assert_allclose(compiled, LINE.sample(f), atol=1e-14)


def test_the_square_well_of_quantum_mechanics():
    """Its lowest level is k², where k tan k = √(4 - k²)."""
    k = scipy.optimize.brentq(lambda k: k * np.tan(k) - np.sqrt(4 - k * k), 0.1, 1.5)
    op = fp.FractionalLaplacian(LINE, 1.0)
    found = fp.eigenpairs(op, potential=lambda x: jnp.where(abs(x) < 1, 0.0, 4.0)).values[0]
    assert found == pytest.approx(k * k, rel=3e-3)


def test_a_derivative_in_the_place_of_a_jump_outside_is_refused():
    def heated(place, height):
        op = fp.FractionalLaplacian(fp.IntervalGrid(40), 0.5, lambda x: height * (x > place))
        return op.resolvent(jnp.zeros(40), 0)[20]

    assert jax.grad(heated, 1)(2.0, 1.0) == pytest.approx(float(heated(2.0, 1.0)), rel=1e-3)
    with pytest.raises(RuntimeError, match="place of a jump.*tanh"):
        jax.grad(heated)(2.0, 1.0)


def test_a_checkpoint_from_point_values_and_the_earlier_default_scheme_resumes(tmp_path):
    """This file must never be rewritten. It was made by this very call, with two times."""
    path = shutil.copy(ROOT / "tests/data/format7_defaults.nc", tmp_path)
    problem = fp.EvolutionProblem(
        fp.FractionalPLaplacian(fp.IntervalGrid(24), 0.6, 1.8),
        lambda x: jnp.where(abs(x) < 0.4, 1.0, 0.0),
        lambda t, u, args: jnp.where(t < 0.15, u, 0.0),
    )
    before = fp.load(path)
    with fp.unchecked():
        for ts in ([0.1, 0.2, 0.3], [0.1, 0.2, 0.3, 0.4]):
            sol = fp.solve(problem, ts, checkpoint=path)
    np.testing.assert_array_equal(sol.us[:2], before.us)
    assert (problem.op.scheme, sol.op.scheme) == ("corrected", "monotone")


def mass_of(u0):
    return LINE.integrate(fp.EvolutionProblem(HALF, u0).u0)


@pytest.mark.slow
def test_a_second_derivative_in_the_place_of_a_jump_is_refused():
    def mass(height, half_width):
        return mass_of(lambda x: jnp.where(abs(x) < half_width, height**2, 0.0))

    with pytest.raises(fp.SolverError, match="second derivative in the place of a jump"):
        jax.hessian(mass, 1)(1.0, 0.77)
    assert jax.hessian(mass)(1.0, 0.77) == pytest.approx(4 * 0.77, rel=1e-3)
    assert jax.grad(jax.grad(mass, 1))(1.0, 0.77) == pytest.approx(4.0, rel=1e-3)


@pytest.mark.slow
def test_two_jumps_at_one_place_have_a_derivative_only_together():
    def mass(a, b):
        return mass_of(lambda x: 1.0 * (x > -1) * (x < a) + 3.0 * (x > b) * (x < 2))

    assert jax.grad(lambda a: mass(a, a))(0.7) == pytest.approx(-2.0, rel=1e-3)
    with pytest.raises(fp.SolverError, match="Two jumps coincide"):
        jax.grad(mass, (0, 1))(0.7, 0.7)


def test_a_switch_that_underflows_far_out_has_a_derivative():
    rate = jax.grad(lambda a: mass_of(lambda x: jnp.floor(a * gaussian(x))))(1.5)
    assert rate == pytest.approx(1 / (1.5 * np.log(1.5) ** 0.5), rel=1e-2)


@pytest.mark.parametrize("grid", [fp.Grid(64, L=5.0), fp.RadialGrid(48, L=3.0, dim=2)], ids=repr)
def test_a_moving_jump_acts_where_it_stands_and_not_at_its_node(grid):
    """The derivative of u(0, 1) in the radius is Poisson's kernel, summed over the sphere."""

    def centre(a):
        problem = fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.5), lambda r: abs(r) < a)
        with fp.unchecked():
            return grid.interpolate(fp.solve(problem, 1.0).us[0], 0.0)

    for a in (0.8, 0.93, 1.05):
        exact = 2 / np.pi / (1 + a * a) if grid.dim == 1 else a / (1 + a * a) ** 1.5
        assert jax.grad(centre)(a) == pytest.approx(exact, rel=1e-2)
