"""Events stop where they turn, and the switches of a source or an operator are breakpoints."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gaussian, linear_problem

import fracpde as fp
from fracpde.evolution.posing import switch_times

GRID = fp.Grid(128, L=3.0)
HALF = fp.FractionalLaplacian(GRID, 0.5)
BUMP = GRID.sample(gaussian) / np.pi**0.5


def cauchy(x):
    return 1 / (1 + x**2)


CONDITIONS = {
    "boolean": lambda t, y, level, **kwargs: y.max() < level,
    "real": lambda t, y, level, **kwargs: y.max() - level,
    "of all nodes": lambda t, y, level, **kwargs: jnp.all(y < level) & (t > 1),
}


def time_to_fall(level, condition="boolean"):
    """The peak is 1/(1 + t), so this is 1/level - 1."""
    problem = linear_problem(0.5, cauchy, GRID, args=level)
    return fp.solve(problem, 10.0, event=diffrax.Event(CONDITIONS[condition])).ts[-1]


@pytest.mark.parametrize("condition", CONDITIONS)
def test_an_event_stops_where_its_condition_turns(condition):
    assert time_to_fall(0.25, condition) == pytest.approx(3.0, rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("condition", CONDITIONS)
def test_its_time_has_a_derivative(condition):
    slope = jax.jit(jax.grad(time_to_fall), static_argnums=1)(0.25, condition)
    assert slope == pytest.approx(-16.0, rel=1e-3)


def test_the_first_of_two_conditions_in_one_step_stops_it_on_the_side_where_it_holds():
    late, early = (lambda t, y, args, c=c, **kwargs: y.max() < c for c in (0.2499, 0.25))
    problem = linear_problem(0.5, cauchy, GRID)
    sol = fp.solve(problem, 10.0, event=diffrax.Event([late, early]))
    assert 0.25 - 1e-12 < sol.us[-1].max() <= 0.25


def dose(rate, end=100.0, args=None, **options):
    """The mass that a source of this `rate` adds."""

    def source(t, u, args):
        return rate(t, args) * BUMP

    return fp.solve(fp.EvolutionProblem(0.01 * HALF, 0 * BUMP, source, args, **options), end).mass[
        0
    ]


KNOTS = jnp.array([0.0, 50.03, 50.05, 50.07])
#: Each adds a mass of 1, nearly all of it between two of the times at which a source is sampled.
PULSES = {
    "two comparisons": lambda t, _: jnp.where((t > 50.03) & (t < 50.07), 25, 0),
    "a distance": lambda t, _: 250 * (abs(t - 50.05) < 0.002),
    "a square": lambda t, _: 250 * ((t - 50.05) ** 2 < 0.002**2),
    "a remainder": lambda t, _: jnp.where(t % 14 < 0.001, 125.0, 0.0),
    "a triangle": lambda t, _: 100 * jnp.maximum(0, 1 - abs(t - 50.05) / 0.01),
    "a floor": lambda t, _: 100 * (jnp.floor(100 * t) == 5003),
    "a table": lambda t, _: jnp.array([0, 0, 50.0, 0, 0])[jnp.searchsorted(KNOTS, t)],
    "an interpolant": lambda t, _: jnp.interp(t, KNOTS, jnp.array([0, 0, 50.0, 0])),
    "a branch": lambda t, _: jax.lax.cond(
        t > 1, lambda: 50.0 * (abs(t - 5.05) < 0.01), lambda: 0.0
    ),
    "a bell": lambda t, _: gaussian((t - 50.05) / 1e-3) / (1e-3 * np.pi**0.5),
    "two sigmoids": lambda t, _: 50 * (jnp.tanh(1e4 * (t - 50.04)) - jnp.tanh(1e4 * (t - 50.05))),
    "a wave": lambda t, _: (jnp.cos(t) > np.cos(0.001)) / 0.031,
}


@pytest.mark.parametrize("kind", PULSES)
def test_no_pulse_is_missed(kind):
    assert dose(PULSES[kind]) == pytest.approx(1.0, rel=1e-5)


@pytest.mark.parametrize("kind", ["two comparisons", "a bell"])
def test_nor_is_one_beside_a_smooth_source(kind):
    found = dose(lambda t, _: 0.01 * jnp.exp(-t / 100) + PULSES[kind](t, _))
    assert found == pytest.approx(2 - np.exp(-1), rel=1e-5)


def test_seeded_doses_are_all_found():
    rng = np.random.default_rng(5)
    for _ in range(3):
        starts, lengths = rng.uniform(0, 99, 12), 10 ** rng.uniform(-5, -1, 12)
        found = dose(
            lambda t, x: jnp.sum((t > x[0]) * (t < x[0] + x[1]) / x[1]), args=(starts, lengths)
        )
        assert found == pytest.approx(12.0, rel=1e-5)


def test_a_switch_after_the_run_is_no_cause_for_doubt():
    assert dose(lambda t, _: 1.0 * (t > 200)) == 0


def switched_off(T, **options):
    return dose(lambda t, _: jnp.where(t < T, 2.0, 0.0), 10.0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_switch_has_its_derivative(transform):
    assert transform(jax.grad(switched_off))(3.0) == pytest.approx(2.0, rel=1e-6)


@pytest.mark.slow
def test_so_it_has_if_its_time_was_also_declared():
    assert jax.grad(switched_off)(3.0, breakpoints=[3.0]) == pytest.approx(2.0, rel=1e-6)


@pytest.mark.slow
def test_two_switches_at_one_time_have_a_derivative_only_together():
    def two_doses(T):
        return dose(lambda t, _: 1.0 * (t < T[0]) + 2.0 * (t < T[1]), 10.0)

    np.testing.assert_allclose(jax.grad(two_doses)(jnp.array([3.0, 3.0 + 1e-9])), [1, 2], 1e-5)
    assert jax.grad(lambda T: two_doses([T, T]))(3.0) == pytest.approx(3.0, rel=1e-6)
    with pytest.raises(fp.SolverError, match="Two switches coincide at t = 3"):
        jax.grad(lambda a, b: two_doses([a, b]), (0, 1))(3.0, 3.0)


def test_each_member_of_a_batch_has_its_own():
    np.testing.assert_allclose(
        jax.vmap(switched_off)(jnp.array([2.0, 3.0, 11.0])), [4, 6, 20], 1e-6
    )


@pytest.mark.slow
def test_an_operator_switches_too():
    """It acts for a time of 1000 (T - 1), so the peak is 1/(1 + that)."""

    def peak(T):
        op = fp.TimeDependent(lambda t: jnp.where((t > 1) & (t < T), 1000.0, 0.0) * HALF)
        return GRID.interpolate(fp.solve(fp.EvolutionProblem(op, cauchy), 10.0).us[0], 0.0)

    np.testing.assert_allclose(jax.value_and_grad(peak)(1.001), [0.5, -250], 1e-4)


def test_too_many_switches_are_refused_unless_the_user_takes_over(monkeypatch):
    monkeypatch.setattr(switch_times, "MOST_KNOWN", 50)

    def square_wave(t, _):
        return 2.0 * (t % 0.1 < 0.05)

    with pytest.raises(ValueError, match="more than 50 times.*`breakpoints`"):
        dose(square_wave, 4.0)
    assert dose(square_wave, 4.0, breakpoints=0.05 * np.arange(80)) == pytest.approx(4.0, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": fp.Rosenbrock()},
        {"stepsize_controller": diffrax.PIDController(1e-7, 1e-9), "solver": diffrax.Tsit5()},
    ],
)
def test_the_derivative_in_the_width_of_many_pulses(mode, options):
    def mass(width):
        source = lambda t, u, width: jnp.where(t % 1 < width, BUMP, 0.0)  # noqa: E731
        problem = fp.EvolutionProblem(HALF, cauchy, source, args=width)
        return fp.solve(problem, 7.5, **options).mass[-1]

    assert mode(mass)(0.3) == pytest.approx(8.0, rel=1e-5)


def test_float32_refuses_a_pulse_whose_width_it_cannot_tell():
    with jax.enable_x64(False):
        op = fp.FractionalLaplacian(fp.Grid(32, L=3.0), 0.5)
        source = lambda t, u, _: jnp.where(abs(t - 3.3) < 5e-4, 1e3, 0.0) * u  # noqa: E731
        with pytest.raises(ValueError, match="so close that float32"):
            fp.solve(fp.EvolutionProblem(op, cauchy, source), 4.0)


@pytest.mark.slow
def test_the_comparisons_within_an_operator_are_no_switches(coarse):
    """The source of a manufactured solution applies the operator to a function of t."""
    op = fp.FractionalPLaplacian(fp.Grid(24, L=2.0), 0.6, 1.8)
    (x,) = op.grid.axes

    def exact(t):
        return jnp.exp(-((x - t) ** 2))

    def source(t, u, _):
        return 2 * (x - t) * exact(t) + op(exact(t))

    sol = fp.solve(fp.EvolutionProblem(op, exact(0.0), source), 0.5)
    assert sol.stats["num_steps"] < 100
    assert abs(sol.us[0] - exact(0.5)).max() < 1e-4
