"""Doses far shorter than the run are all given if they are declared or can be found."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from helpers import LINE, error, linear_problem, lopsided

import fracpde as fp

BUMP = LINE.sample(lopsided)
STARTS, HOUR = 3.3 + 14 * np.arange(10), 1 / 24
EDGES = np.c_[STARTS, STARTS + HOUR]

# The mass is right on any grid.
pytestmark = pytest.mark.filterwarnings("ignore:.*grid")


def doses(t, u, starts):
    return BUMP / HOUR * jnp.any((t >= starts) & (t < starts + HOUR))


def doses_in_numpy(t, u, starts):
    """JAX cannot see into this one, so its switches are not found."""
    return np.asarray(BUMP) / HOUR * bool(np.any((t >= starts) & (t < starts + HOUR)))


def given(breakpoints, starts=STARTS, source=doses_in_numpy, **options):
    problem = linear_problem(0.1, 0 * BUMP, source=source, args=starts, breakpoints=breakpoints)
    return fp.solve(problem, [70.0, 140.0], **options).mass / LINE.integrate(BUMP)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": fp.Rosenbrock()},
        {"solver": fp.BDF()},
        {"solver": fp.RKC(), "rtol": 1e-4},
        {"solver": fp.RK4(), "dt": 0.2},
        {"solver": fp.RK4(), "stepsize_controller": diffrax.StepTo(np.linspace(0, 140, 701))},
        {"solver": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-5, 1e-8)},
    ],
    ids=["default", "Rosenbrock", "BDF", "RKC", "even", "StepTo", "PID"],
)
def test_doses_are_all_given(options):
    assert error(given(EDGES, source=doses, **options), [5, 10]) < 1e-9
    assert error(given(None, source=doses, **options), [5, 10]) < 1e-9


def test_the_starts_alone_are_enough_for_adaptive_steps():
    rng = np.random.default_rng(0)
    starts = np.r_[0.0, rng.uniform(1, 69, 4), rng.uniform(71, 139, 5)]
    assert error(given(starts.tolist(), starts), [5, 10]) < 1e-4


def test_doses_are_given_when_saving_and_under_jit(tmp_path):
    assert error(given(EDGES, checkpoint=tmp_path / "run.nc"), [5, 10]) < 1e-9
    assert error(jax.jit(given)(EDGES), [5, 10]) < 1e-9
    with pytest.raises(ValueError, match="`breakpoints` differs"):
        given(STARTS, checkpoint=tmp_path / "run.nc")


def test_undeclared_doses_that_cannot_be_found_are_refused():
    with pytest.raises(fp.SolverError, match="same at every time.*`breakpoints`"):
        given(None, np.arange(10) * 14 * 140 / 1024 + 0.05)
    with pytest.raises(fp.SolverError, match="only by chance.*`breakpoints`"):
        given(None)


def test_a_pulse_between_fixed_steps_is_warned_of():
    problem = linear_problem(source=lambda t, u, _: BUMP * bool(abs(t - 0.425) < 0.01))
    with pytest.warns(fp.AccuracyWarning, match="`dt` is too long.*`breakpoints`"):
        fp.solve(problem, 1.0, dt=0.1)


@pytest.mark.parametrize("times", ["step_ts", "jump_ts"])
def test_a_controller_with_times_of_its_own_still_sees_other_pulses(times):
    problem = linear_problem(u0=0 * BUMP, source=lambda t, u, _: BUMP * (abs(t - 0.77) < 0.005))
    controller = diffrax.PIDController(1e-7, 1e-10, **{times: [0.2]})
    sol = fp.solve(problem, 1.0, stepsize_controller=controller)
    assert error(sol.mass, 0.01 * LINE.integrate(BUMP)) < 1e-5


@pytest.mark.parametrize("breakpoints", [[1.0, np.nan], [-1.0], "soon"])
def test_bad_breakpoints(breakpoints):
    with pytest.raises((ValueError, TypeError), match="`breakpoints` must"):
        linear_problem(breakpoints=breakpoints)


def dose(height):
    return lambda t, u, _: height * BUMP * ((t >= 0.71) & (t < 0.72))


def test_regrid_and_checkpoints_see_a_declared_dose(tmp_path):
    first, second = (linear_problem(source=dose(x), breakpoints=[0.71, 0.72]) for x in (10, 50))
    with pytest.raises(ValueError, match="moves the nodes"):
        fp.solve(first, 10.0, regrid=True)
    fp.solve(first, 1.0, checkpoint=tmp_path / "run.nc")
    with pytest.raises(ValueError, match="`source`.*differs"):
        fp.solve(second, 1.0, checkpoint=tmp_path / "run.nc")


def test_fixed_steps_that_cannot_follow_a_declared_pulse_are_warned_of():
    def pulse(t, u, _):
        return 10 * BUMP * (0.71 <= t < 0.72)

    with pytest.warns(fp.AccuracyWarning) as caught:
        fp.solve(linear_problem(source=pulse, breakpoints=[0.71]), 1.0, dt=0.1)
    assert "both ends" in str(caught[0].message)


def test_an_event_at_a_breakpoint():
    event = diffrax.Event(lambda t, y, args, **_: t - 0.71, optimistix.Bisection(1e-9, 1e-9))
    problem = linear_problem(source=dose(10), breakpoints=[0.71, 0.72])
    np.testing.assert_allclose(fp.solve(problem, [0.5, 0.71, 1], event=event).ts, [0.5, 0.71])


def test_a_table_in_time_need_not_hold_the_last_time():
    problem = linear_problem(source=lambda t, u, _: [1, 2][int(t)] * BUMP, breakpoints=[1, 2])
    assert error(fp.solve(problem, 2.0).mass, 4 * LINE.integrate(BUMP)) < 1e-9
