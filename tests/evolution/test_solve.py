import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    LINE,
    PLANE,
    compilations,
    error,
    gaussian,
    line_problem,
    linear_problem,
    logistic,
    lopsided,
)

import fracpde as fp
from fracpde import reference

TS = [0.0, 0.137, 0.5]


@pytest.fixture(scope="module")
def forced():
    problem = line_problem(source=logistic, args=1.0)
    return problem, fp.solve(problem, TS, solver=diffrax.Dopri8(), rtol=1e-11).us


@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 1e-7},
        {"solver": fp.RKC(), "rtol": 1e-8},
        {"solver": fp.RK4(), "dt": 2e-4},
        {"solver": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-8, 1e-10)},
    ],
    ids=["default", "RKC", "RK4", "Tsit5"],
)
def test_solvers_agree_with_dopri8_between_steps(forced, options):
    problem, exact = forced
    sol = fp.solve(problem, TS, **options)
    assert error(sol.us, exact) < 5e-6
    np.testing.assert_array_equal(sol.us[0], problem.u0)


@pytest.mark.usefixtures("coarse")
def test_etdrk4_is_chosen_for_a_linear_operator_with_a_source():
    problem = linear_problem(grid=PLANE.with_scale(4), source=logistic, args=1.0)
    sol = fp.solve(problem, TS)
    assert sol.stats["solver"] == "ETDRK4"
    assert error(sol.us, fp.solve(problem, TS, solver=diffrax.Dopri8(), rtol=1e-11).us) < 1e-6


def test_the_heat_kernel_is_followed():
    grid = fp.Grid(200, L=5.0)
    u0, exact = (reference.heat_kernel(grid.axes[0], t) for t in (1.0, 2.0))
    problem = linear_problem(0.5, u0, grid)
    assert fp.solve(problem, 1).stats["solver"] == "exact"
    for options in ({}, {"solver": fp.RK4(), "dt": 0.01}):
        sol = fp.solve(problem, 1, **options)
        assert error(sol.us[-1], exact) < 1e-4
        assert error(sol.mass, grid.integrate(u0)) < 1e-13


# Converged values of u(0, t) from exp(-r²), by an independent quadrature extrapolated in its step.
@pytest.mark.parametrize(
    ("dim", "p", "t", "exact"),
    [
        (1, 1.4, 4.9, 0.01537),
        (1, 1.8, 1.9, 0.2458),
        (2, 1.7, 4.9, 0.0029298),
        (2, 2.2, 1.9, 0.17063),
    ],
)
def test_radial_evolutions(dim, p, t, exact):
    grid = fp.RadialGrid(200, L=4.0, dim=dim)
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, 0.8, p), gaussian)
    sol = fp.solve(problem, t)
    assert sol.stats["solver"] == "BDF"
    assert error(grid.interpolate(sol.us[-1], 0), exact) < 1e-3
    assert error(sol.mass, grid.integrate(problem.u0)) < 1e-12


@pytest.mark.slow
def test_tensor_evolution():
    grid = fp.Grid(41, L=2.5, dim=2)
    sol = fp.solve(fp.EvolutionProblem(fp.FractionalPLaplacian(grid, 0.8, 2.2), gaussian), 1.9)
    assert sol.stats["solver"] == "RKC"
    assert error(sol.us[-1, 20, 20], 0.17063) < 1e-2


@pytest.mark.parametrize(("s", "p"), [(0.8, 1.5), (0.5, 2.0), (0.8, 2.5), (0.9, 5.0)])
def test_a_box_keeps_its_bounds_and_loses_energy_under_monotone(s, p):
    op = fp.FractionalPLaplacian(LINE, s, p, "monotone")
    sol = fp.solve(fp.EvolutionProblem(op, abs(LINE.axes[0] - 0.4) < 1), [1e-4, 1e-2, 0.3])
    assert sol.us.min() > -1e-7
    assert sol.us.max() < 1 + 1e-6
    assert np.all(np.diff([op.assemble().energy(u) for u in sol.us]) < 0)


def test_tiny_data_is_solved_as_well():
    """By homogeneity, scaling u by c scales time by c^(2-p)."""
    big, small = (
        fp.solve(line_problem(u0=c * LINE.sample(lopsided)), c**0.2 * np.array(TS))
        for c in (1, 1e-12)
    )
    assert error(1e12 * small.us, big.us) < 1e-6
    assert abs(small.stats["num_steps"] - big.stats["num_steps"]) < 0.2 * big.stats["num_steps"]


def test_zero_data_and_zero_time():
    assert not fp.solve(line_problem(u0=lambda x: 0), TS).us.any()
    problem = line_problem()
    np.testing.assert_array_equal(fp.solve(problem, 0).us[0], problem.u0)


def test_new_values_do_not_recompile():
    def run(s, p, L, t, dt):
        op = fp.FractionalPLaplacian(fp.Grid(33, L), s, p)
        problem = fp.EvolutionProblem(op, lambda x: jnp.exp(-(x**2)), logistic, dt)
        fp.solve(problem, [0, t / 2, t], solver=fp.RK4(), dt=dt)
        fp.solve(problem, [0, t / 2, t], rtol=dt / 100)
        op(problem.u0)

    run(0.7, 1.8, 3.0, 0.1, 1e-3)
    with compilations() as compiled:
        run(0.5, 3, 4, 1, 2e-3)
        run(np.float32(0.6), 2, np.int64(5), 0.3, 3e-3)
        assert compiled == []
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled, "the listener must see a real compilation"


def test_a_long_run_passes_4096_steps_and_shows_progress(capsys):
    sol = fp.solve(linear_problem(), 0.5, solver=fp.RK4(), dt=1e-4, progress=True)
    assert sol.stats["num_steps"] == 5000
    assert "100" in capsys.readouterr().err


@pytest.mark.usefixtures("coarse")
def test_an_event_stops_at_extinction():
    """Below p_c the mass escapes to infinity in finite time."""
    grid = fp.LogRadialGrid(100, dim=2, r_max=1e8)
    problem = fp.EvolutionProblem(fp.FractionalPLaplacian(grid, 0.5, 1.3), gaussian)
    event = diffrax.Event(lambda t, y, args, **kwargs: y.max() < 1e-6)
    sol = fp.solve(problem, [0.1, 100.0, 200.0], event=event)
    assert sol.stats["stopped_by_event"]
    assert len(sol) == 2
    assert 0.1 < sol.ts[-1] < 10
    assert 1e-8 < sol.us[-1].max() < 1e-6


@pytest.mark.parametrize("p", [1.1, 1.2, 1.3])
def test_steps_do_not_collapse_for_p_near_one(p):
    op = fp.FractionalPLaplacian(fp.LogRadialGrid(100, dim=2, r_max=1e8), 0.5, p)
    assert fp.solve(fp.EvolutionProblem(op, gaussian), 0.3).stats["num_steps"] < 1000


def test_an_event_stops_at_a_steady_state():
    """(2/π) arctan x is the layer solution of (-Δ)^(1/2) u = sin(πu)/π."""
    grid = fp.Grid(200, L=5.0)
    problem = linear_problem(
        0.5, jnp.tanh, grid, source=lambda t, u, _: jnp.sin(jnp.pi * u) / jnp.pi
    )
    sol = fp.solve(problem, 1e3, event=diffrax.Event(diffrax.steady_state_event(1e-6, 1e-6)))
    assert sol.ts[-1] < 100
    assert error(sol.us[-1], 2 / np.pi * np.arctan(grid.axes[0])) < 1e-3


def test_complex_data():
    problem = linear_problem(u0=lambda x: (1 + 2j) * lopsided(x), source=lambda t, u, _: 1j * u)
    sol = fp.solve(problem, 0.5)
    assert error(sol.us[0], np.exp(0.5j) * problem.op.propagate(problem.u0, 0.5)) < 1e-6


def test_a_source_written_with_numpy(forced):
    def source(t, u, rate):
        return rate * np.multiply(u, 1 - u) * (1 + np.sin(3 * t))

    assert error(fp.solve(line_problem(source=source, args=1), TS).us, forced[1]) < 2e-5


def test_under_jit_and_vmap():
    @eqx.filter_jit
    @jax.vmap
    def evolve(p):
        return fp.solve(line_problem(p=p), TS)

    ps = jnp.array([1.8, 3.0])
    assert error(evolve(ps).us, [fp.solve(line_problem(p=p), TS).us for p in ps]) < 1e-6


def test_a_constant_background_changes_nothing():
    bump = LINE.sample(lopsided)
    plain, raised = (fp.solve(line_problem(0.6, 1.3, c + bump), TS).us - c for c in (0, 1e4))
    assert error(raised, plain) < 1e-3
