"""The loop of `solve` is our own, so here it is held to `diffrax.diffeqsolve`, step for step."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from helpers import LINE, error, linear_problem

import fracpde as fp

TS = np.array([0.11, 0.37, 0.6])
PID = diffrax.PIDController
SOLVERS = {
    "Tsit5": diffrax.Tsit5(),
    "half Heun": diffrax.HalfSolver(diffrax.Heun()),
    "Kvaerno3": diffrax.Kvaerno3(root_finder=optimistix.Chord(1e-9, 1e-9)),
    "Rosenbrock": fp.Rosenbrock(),
    "ETDRK4": fp.ETDRK4(),
    "RKC": fp.RKC(),
    "RK4": fp.RK4(),
}


class SmallChanges(diffrax.AbstractStepSizeController):
    """It has no estimate of the error, and rejects any step that changes u by much."""

    def wrap(self, direction):
        return self

    def init(self, terms, t0, t1, y0, dt0, *_):
        return t0 + dt0, None

    def adapt_step_size(self, t0, t1, y0, y1, *_):
        keep = jnp.abs(y1 - y0).max() < 0.004
        start, length = jnp.where(keep, t1, t0), jnp.where(keep, 1.3, 0.4) * (t1 - t0)
        return keep, start, start + length, False, None, diffrax.RESULTS.successful


CONTROLLERS = {
    "own": SmallChanges(),
    "PID": PID(1e-5, 1e-8, pcoeff=0.2),
    "clipped": PID(1e-5, 1e-8, jump_ts=[0.2], step_ts=[0.3], dtmax=0.1),
    "forced": PID(1e-9, 1e-12, dtmin=0.02),
    "refusing": PID(1e-13, 1e-15, dtmin=0.01, force_dtmin=False),
    "StepTo": diffrax.StepTo(0.6 * np.linspace(0, 1, 31) ** 1.5),
    "constant": diffrax.ConstantStepSize(),
}


def height(t, y, args, **_):
    """At a fixed node: in `diffeqsolve`, rounding can rob a maximum of its derivative."""
    return y[17] - args["level"]


def share_of_run(t, y, args, t0, t1, dt0, **_):
    return t - (t0 + args["level"] * (t1 - t0) + (0.0 if dt0 is None else dt0))


EVENTS = {
    "context": diffrax.Event(share_of_run, optimistix.Newton(1e-11, 1e-11)),
    "none": None,
    "flag": diffrax.Event(lambda t, y, args, **_: y.max() < args["level"]),
    "sign": diffrax.Event(height),
    "root": diffrax.Event(height, optimistix.Newton(1e-11, 1e-11)),
    "rising": diffrax.Event(height, direction=True),
}
# Every value of each factor occurs, in a seeded order.
_rng = np.random.default_rng(0)
CASES = list(
    zip(
        *(_rng.permutation(np.resize(list(x), 14)) for x in (SOLVERS, CONTROLLERS, EVENTS)),
        strict=True,
    )
)


def outputs(ts, us):
    """Those that were reached, each once."""
    ts, us = np.asarray(ts), np.asarray(us)
    reached = np.flatnonzero(np.isfinite(ts))
    once = reached[np.unique(ts[reached].round(12), return_index=True)[1]]
    return ts[once], us[once]


def logistic_problem(args):
    return linear_problem(0.5, source=lambda t, u, a: a["rate"] * u * (1 - u), args=args)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fracpde.AccuracyWarning")
@pytest.mark.parametrize(("solver", "controller", "event"), CASES)
def test_the_same_steps_values_and_outcome(solver, controller, event, tmp_path):
    number = CASES.index((solver, controller, event))
    rng = np.random.default_rng(number)
    options = {
        "stepsize_controller": CONTROLLERS[controller],
        "event": EVENTS[event],
        "throw": False,
        "dt0": None if controller == "StepTo" else 0.02,
        "max_steps": 2000 if number % 4 else 7,
    }

    def solve(args, ts, **more):
        return fp.solve(logistic_problem(args), ts, solver=SOLVERS[solver], **options, **more)

    compiled = jax.jit(solve)
    for draw in range(3):
        args = {"rate": rng.uniform(-1, 0.3), "level": rng.uniform(0.5, 0.9)}
        ts = np.r_[np.sort(rng.uniform(0, 0.6, 2)) if draw else [0.2, 0.3], 0.6]
        problem = logistic_problem(args)
        theirs = diffrax.diffeqsolve(
            problem.term,
            SOLVERS[solver],
            0.0,
            ts[-1],
            y0=problem.u0,
            args=problem.args,
            saveat=diffrax.SaveAt(ts=ts, t1=True),
            **options,
        )
        times, values = outputs(theirs.ts, theirs.ys)
        stopped = theirs.result == diffrax.RESULTS.event_occurred
        for ours in (solve(args, ts), compiled(args, ts)):
            assert ours.stats["success"] == diffrax.is_okay(theirs.result)
            assert ours.stats["stopped_by_event"] == stopped
            for count in ("num_steps", "num_accepted_steps", "num_rejected_steps"):
                assert ours.stats[count] == theirs.stats[count]
            reached = np.isfinite(ours.ts)
            our_times, our_values = np.array(ours.ts[reached]), np.array(ours.us[reached])
            if stopped and EVENTS[event].root_finder is None:
                # Diffrax stops at the end of the step, and `solve` where the condition turns.
                last = our_values[-1].max() if event == "flag" else our_values[-1][17]
                assert last == pytest.approx(args["level"], rel=1e-12)
                assert our_times[-1] <= times[-1]
                our_times, our_values = our_times[:-1], our_values[:-1]
            else:
                assert len(our_times) == len(times)
            np.testing.assert_allclose(our_times, times[: len(our_times)], rtol=1e-7)
            np.testing.assert_allclose(our_values, values[: len(our_times)], 0, 1e-7 * values.max())

        # A checkpoint starts the steps afresh at each output, so it agrees to their accuracy.
        if controller != "StepTo" and diffrax.is_okay(theirs.result) and number % 4:
            ours = solve(args, ts, checkpoint=tmp_path / f"{draw}.nc")
            assert ours.stats["stopped_by_event"] == stopped
            if not stopped or EVENTS[event].root_finder is not None:
                np.testing.assert_allclose(ours.ts, times, rtol=1e-3)
                assert error(ours.us, values) < 1e-3


def test_the_rejections_of_a_controller_without_an_estimate_count():
    problem, options = linear_problem(0.5), {"stepsize_controller": SmallChanges(), "dt0": 0.5}
    ours = fp.solve(problem, 0.5, solver=diffrax.Euler(), **options)
    assert ours.stats["num_rejected_steps"] > 0
    assert error(ours.us[0], problem.op.propagate(problem.u0, 0.5)) < 3e-3


@pytest.mark.parametrize("steps", [{"dt": 0.05}, {"dt0": 0.05}], ids=["fixed", "adaptive"])
def test_a_condition_is_told_of_the_whole_run(steps, tmp_path):
    problem = logistic_problem({"rate": 0.0, "level": 0.5})
    sol = fp.solve(problem, TS, event=EVENTS["context"], checkpoint=tmp_path / "a.nc", **steps)
    np.testing.assert_allclose(sol.ts, [0.11, 0.35])


def test_a_jump_at_an_output_is_never_evaluated(tmp_path):
    problem = linear_problem(source=lambda t, u, _: u * (t - 0.37) / jnp.abs(t - 0.37))
    options = {"stepsize_controller": PID(1e-8, 1e-10, jump_ts=[0.37]), "solver": diffrax.Tsit5()}
    sol = fp.solve(problem, TS, checkpoint=tmp_path / "a.nc", **options)
    assert error(sol.mass, LINE.integrate(problem.u0) * np.exp(np.abs(TS - 0.37) - 0.37)) < 1e-5


@pytest.mark.parametrize(
    "steps", [{"dt": 0.125}, {"stepsize_controller": PID(1e-6, 1e-9, step_ts=[0.25])}]
)
def test_an_event_at_an_output_gives_that_time_once(steps, tmp_path):
    rising = diffrax.Event(lambda t, *_, **__: t - 0.25, optimistix.Newton(1e-11, 1e-11), True)
    path = tmp_path / "a.nc"
    for checkpoint in (None, path, path):
        sol = fp.solve(linear_problem(), [0.25, 1.0], event=rising, checkpoint=checkpoint, **steps)
        assert (sol.ts.tolist(), sol.stats["stopped_by_event"]) == ([pytest.approx(0.25)], True)
    assert fp.load(path).stats["stopped_by_event"]


@pytest.mark.parametrize("condition", [lambda y: jnp.sum(y > 0.5), lambda y: y[0] + 1j])
def test_a_condition_of_another_type_is_refused(condition):
    event = diffrax.Event(lambda t, y, args, **_: condition(y))
    with pytest.raises(ValueError, match="a boolean or a real number"):
        fp.solve(linear_problem(), 1.0, event=event)


def test_a_step_that_is_forced_through_a_nan_is_a_failure():
    problem = linear_problem(source=lambda t, u, _: -u * jnp.sqrt(0.5 - t))
    options = {"stepsize_controller": PID(1e-6, 1e-9, dtmin=1e-3)}
    with pytest.raises(fp.SolverError, match=r"at t = 0\.(5|49).*NaN"):
        fp.solve(problem, 2.0, **options)
    sol = fp.solve(problem, 2.0, throw=False, **options)
    assert (sol.stats["success"], float(sol.ts[-1])) == (False, pytest.approx(0.5, abs=2e-3))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"stepsize_controller": diffrax.StepTo([0, 0.7, 0.3, 1.0])}, "strictly increasing"),
        ({"adjoint": "junk"}, "`adjoint` must be"),
        ({"adjoint": diffrax.BacksolveAdjoint()}, "backwards"),
        ({"progress_meter": True}, "`progress_meter` must be"),
    ],
)
def test_bad_options_are_refused_on_every_path(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fp.solve(linear_problem(), 1.0, **options)


class Meter(diffrax.AbstractProgressMeter):
    def init(self):
        CALLS.append("init")
        return jnp.zeros(())

    def step(self, state, progress):
        jax.debug.callback(lambda x: CALLS.append(float(x)), progress, ordered=True)
        return state

    def close(self, state):
        CALLS.append("close")


CALLS = []


def test_the_step_limit_and_the_meter_span_all_checkpoints(tmp_path):
    def run(name, **options):
        ts, path = [0.1, 0.2, 0.3, 0.4], tmp_path / name
        return fp.solve(linear_problem(), ts, solver=fp.RK4(), dt=0.01, checkpoint=path, **options)

    for limit in (25, 30):
        with pytest.raises(fp.SolverError, match=f"t = {limit / 100}.*step limit"):
            run(f"{limit}.nc", max_steps=limit)
    assert run("25.nc", max_steps=40).stats["num_steps"] == 40
    run("metered.nc", progress_meter=Meter())
    assert (CALLS[0], CALLS[-1]) == ("init", "close")
    np.testing.assert_allclose(CALLS[1:-1], np.arange(1, 41) / 40)


@pytest.mark.parametrize("inner", [diffrax.Heun(), diffrax.KenCarp3()], ids=["Heun", "KenCarp3"])
def test_a_wrapped_solver_is_treated_as_the_one_inside(inner):
    def mass(rate):
        problem = linear_problem(source=lambda t, u, rate: rate * u, args=rate)
        sol = fp.solve(problem, 0.5, solver=diffrax.HalfSolver(inner))
        return sol.mass[0] / LINE.integrate(problem.u0)

    if isinstance(inner, diffrax.Heun):
        assert error(jax.jvp(mass, (0.4,), (1.0,)), np.exp(0.2) * np.array([1, 0.5])) < 1e-5
    else:
        assert error(mass(0.4), np.exp(0.2)) < 1e-5
