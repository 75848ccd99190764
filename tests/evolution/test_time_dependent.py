"""Operators that change in time."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from helpers import LINE, central_difference, error, fourier, gaussian, lopsided, orders

import fracpde as fp
from fracpde.evolution.running import loop

WIDE = fp.Grid(128, L=5.0)
HALF = fp.FractionalLaplacian(LINE, 0.5)
NONLINEAR = fp.FractionalPLaplacian(LINE, 0.4, 3.0)


def order(t):
    return 0.7 + 0.2 * jnp.sin(3 * t)


@pytest.mark.parametrize("solver", [None, pytest.param(fp.ETDRK4(), marks=pytest.mark.slow)])
def test_an_order_that_varies_against_fouriers_integral(solver):
    op = fp.TimeDependent(lambda t: fp.FractionalLaplacian(WIDE, order(t)))
    u = fp.solve(fp.EvolutionProblem(op, gaussian), 1.0, solver=solver).us[0]
    nodes, weights = np.polynomial.legendre.leggauss(30)
    powers, x = 2 * np.asarray(order((nodes + 1) / 2)), [0.0, 0.7, 2.0]
    assert (
        error(WIDE.interpolate(u, x), fourier(lambda k: np.exp(-weights @ k**powers / 2), x)) < 1e-5
    )


@pytest.mark.slow
def test_data_outside_against_a_solution_on_the_whole_line():
    def poisson(x, t):
        return (1 + t) / ((1 + t) ** 2 + (x - 0.5) ** 2)

    grid = fp.IntervalGrid(100)
    op = fp.TimeDependent(lambda t: fp.FractionalLaplacian(grid, 0.5, lambda x: poisson(x, t)))
    sol = fp.solve(fp.EvolutionProblem(op, lambda x: poisson(x, 0.0)), 1.0)
    assert error(sol.us[0], poisson(grid.axes[0], 1.0)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "least"),
    [(fp.Rosenbrock(), 3.7), (fp.RK4(), 3.7), (fp.ETDRK4(), 3.6), (fp.RKC(), 1.9)],
)
def test_each_solver_keeps_its_order(solver, least, coarse):
    problem = fp.EvolutionProblem(fp.TimeDependent(lambda t: (1 + jnp.sin(2 * t)) * HALF), lopsided)
    exact = HALF.propagate(problem.u0, 1 + (1 - np.cos(2)) / 2)
    errors = [error(fp.solve(problem, 1.0, solver=solver, dt=1 / n).us, exact) for n in (20, 40)]
    assert orders(errors)[0] > least


@pytest.mark.slow
@pytest.mark.parametrize("declared", [None, [3.0, 3.05]])
def test_a_short_pulse_is_not_stepped_over(declared, coarse):
    op = fp.TimeDependent(lambda t: jnp.where(abs(t - 3.025) < 0.025, 10.0, 0.0) * NONLINEAR)
    found = fp.solve(fp.EvolutionProblem(op, lopsided, breakpoints=declared), 10.0).us
    assert error(found, fp.solve(fp.EvolutionProblem(NONLINEAR, lopsided), 0.5).us) < 1e-4


@pytest.mark.slow
def test_derivatives_in_what_it_closes_over(coarse):
    def reading(a):
        wind = fp.TimeDependent(lambda t: fp.Drift(LINE, lambda x: a[0] * jnp.cos(t) - jnp.tanh(x)))
        op = fp.TimeDependent(lambda t: fp.FractionalLaplacian(LINE, a[1] + t / 10)) + wind
        return LINE.integrate(
            fp.solve(fp.EvolutionProblem(op, lopsided), 1.0, rtol=1e-8).us[0] ** 2
        )

    at = np.array([0.5, 0.6])
    assert error(jax.grad(reading)(at), central_difference(reading, at, 1e-4)) < 1e-5


@pytest.mark.slow
def test_p_may_vary_in_a_system_that_is_resumed(tmp_path, coarse):
    def problem(rate):
        op = fp.TimeDependent(lambda t: fp.FractionalPLaplacian(LINE, 0.5, 2.2 + rate * t))
        return fp.EvolutionProblem({"a": op, "b": HALF}, {"a": lopsided, "b": lopsided})

    path = tmp_path / "run.nc"
    fp.solve(problem(1.0), [0.3], checkpoint=path)
    with pytest.raises(ValueError, match="different problem"):
        fp.solve(problem(1.1), [0.3, 0.6], checkpoint=path)
    resumed, plain = fp.solve(problem(1.0), [0.3, 0.6], checkpoint=path), problem(1.0)

    def rate(t, u):
        return -plain.op["a"].at(t).apply(jnp.asarray(u))

    exact = scipy.integrate.solve_ivp(rate, (0, 0.6), plain.u0["a"], rtol=1e-7, atol=1e-9).y[:, -1]
    assert error(resumed.us["a"][-1], exact) < 1e-5
    with pytest.raises(ValueError, match="loaded from a file"):
        fp.load(path).op["a"].at(0.1)


@pytest.mark.slow
def test_a_wind_learns_of_the_walls_of_its_sum():
    grid = fp.IntervalGrid(60)
    wind = fp.TimeDependent(lambda t: fp.Drift(grid, lambda x: jnp.sin(t) + 0 * x))
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.9, regional=True) + wind, lopsided)
    assert error(fp.solve(problem, 2.0).mass, grid.integrate(problem.u0)) < 1e-10


def test_a_bare_diffeqsolve_takes_it(coarse):
    problem = fp.EvolutionProblem(fp.TimeDependent(lambda t: 2 * t * HALF), lopsided)
    found = diffrax.diffeqsolve(problem.term, diffrax.Tsit5(), 0.0, 1.0, 0.02, problem.u0).ys
    assert error(found, HALF.propagate(problem.u0, 1.0)) < 1e-7


def test_all_but_an_evolution_points_to_at():
    op, u = HALF + fp.TimeDependent(lambda t: t * HALF), np.zeros(LINE.shape)
    assert HALF.at(1.0) is HALF
    for call in (
        lambda: fp.steady_state(fp.EvolutionProblem(op, u)),
        lambda: fp.eigenpairs(op, 1, lambda x: x**2),
        lambda: op(u),
        lambda: op.energy(u),
        lambda: op.jacobian(u),
        lambda: op.propagate(u, 1.0),
        lambda: op.resolvent(u, 1.0),
    ):
        with pytest.raises(TypeError, match=r"`op.at\(t\)`"):
            call()
    with pytest.raises(ValueError, match="At t = 1.05.*coefficient of a diffusion"):
        fp.solve(fp.EvolutionProblem(fp.TimeDependent(lambda t: (1 - t) * HALF), u), 1.05)
    branching = fp.TimeDependent(lambda t: HALF if t < 1 else 2 * HALF)
    with pytest.raises(TypeError, match="jnp.where"):
        fp.solve(fp.EvolutionProblem(branching, u), 2.0)
    with pytest.raises(TypeError, match="must return an operator"):
        fp.TimeDependent(lambda t: t)


@pytest.mark.slow
def test_an_exterior_that_is_itself_a_solution_on_the_line():
    line, inner = fp.Grid(64, L=3.0), fp.IntervalGrid(24)
    half, u0 = fp.FractionalLaplacian(line, 0.5), line.sample(lambda x: 1 / (1 + x * x))

    def at(t):
        return fp.FractionalLaplacian(
            inner, 0.5, lambda x: line.interpolate(half.propagate(u0, t), x)
        )

    sol = fp.solve(fp.EvolutionProblem(fp.TimeDependent(at), lambda x: 1 / (1 + x * x)), 1.0)
    assert error(sol.us[0], 2 / (4 + inner.axes[0] ** 2)) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("is_switched", [True, False])
def test_an_exterior_is_held_between_its_switches_only_if_it_is_constant_there(
    is_switched, coarse, monkeypatch
):
    grid, legs, leg = fp.IntervalGrid(24), [], loop.leg
    monkeypatch.setattr(loop, "leg", lambda *x: legs.append(x[2]) or leg(*x))

    def op(t):
        height = jnp.where(t % 1 < 0.4, 1.0 if is_switched else 1 + t, 0.0)
        return fp.FractionalLaplacian(grid, 0.6, exterior=lambda x: height * (x < 0))

    problem, ts = fp.EvolutionProblem(fp.TimeDependent(op), np.zeros(24)), [0.2, 0.4, 0.5, 1.2]
    sol = fp.solve(problem, ts)
    np.testing.assert_allclose(legs, [0, 0.4, 1] if is_switched else [], atol=1e-12)
    assert error(sol.us, jax.jit(lambda: fp.solve(problem, ts).us)()) < 1e-5
