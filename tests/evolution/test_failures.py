"""A solve that fails, or should not be trusted, says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, gaussian, line_problem, linear_problem

import fracpde as fp


def source(t, u, args):
    """Quiet, NaN from t = 0.2 on, or explosive."""
    return args[0] * u**2 + jnp.sqrt(args[1] - t) * 0


def forced(growth=0.0, until=9.0, p=2.5):
    return line_problem(p=p, source=source, args=(growth, until))


def test_a_step_too_large_for_rk4():
    with pytest.raises(fp.SolverError, match="`dt` = 0.5 is too large for RK4.*Lower `dt`"):
        fp.solve(forced(until=99.0), 50, solver=fp.RK4(), dt=0.5)


def test_an_unstable_step_that_stays_bounded_is_warned_of():
    """For p < 2 the instability saturates, and leaves a plausible wrong answer."""
    with pytest.warns(fp.AccuracyWarning, match="`dt` is too large for RK4"):
        fp.solve(forced(p=1.5), 1, solver=fp.RK4(), dt=0.1)


@pytest.mark.parametrize("options", [{}, {"solver": fp.RK4(), "dt": 0.003}])
def test_nan_from_the_source(options):
    with pytest.raises(fp.SolverError, match=r"at t = 0\.(19|2).*`source` returns NaN"):
        fp.solve(forced(until=0.2), 1, **options)


def test_blow_up():
    with pytest.raises(fp.SolverError, match="blow up"):
        fp.solve(forced(growth=20.0, p=1.8), 1)


def test_the_step_limit():
    with pytest.raises(fp.SolverError, match="`max_steps` = 3"):
        fp.solve(forced(), 1, max_steps=3)
    sol = fp.solve(forced(), 1, max_steps=3, throw=False)
    assert not sol.stats["success"]
    assert sol.ts[-1] < 1


def test_a_failure_under_jit_is_not_silent():
    with pytest.raises(Exception, match="The solve failed"):
        jax.jit(
            lambda: fp.solve(linear_problem(), 500, solver=fp.RK4(), dt=1).us
        )().block_until_ready()


def test_a_solution_below_atol():
    with pytest.warns(fp.AccuracyWarning, match="`atol` = 1.0e-06 no longer controls"):
        fp.solve(line_problem(u0=1e-8 * LINE.sample(gaussian)), 1e-3, atol=1e-6)


@pytest.mark.parametrize(("L", "centre"), [(200.0, 0.0), (1.0, 12.0)])
def test_a_grid_that_misses_the_data(L, centre):
    with pytest.warns(fp.AccuracyWarning, match="does not resolve `u0`"):
        line_problem(u0=lambda x: gaussian(x - centre), L=L)


def test_outrunning_the_grid():
    with pytest.warns(fp.AccuracyWarning, match="outrun its grid by t = 100.*Leave `regrid` out"):
        fp.solve(linear_problem(0.5), [0.1, 100], regrid=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: line_problem(u0=np.r_[np.ones(32), np.nan]), r"`u0` must be finite.*\(32,\)"),
        (lambda: line_problem(u0=np.ones(34)), r"`u0`.*\(33,\); received \(34,\)"),
        (lambda: line_problem(u0=np.ones(33, complex)), "`u0` must be real"),
        (lambda: line_problem(source=lambda u: u), r"source\(t, u, args\)"),
        (lambda: line_problem(source=lambda t, u, args: u[1:]), "source.*shape"),
        (
            lambda: fp.EvolutionProblem(
                fp.FractionalPLaplacian(LINE, 0.8, 3, "collocation"), gaussian
            ),
            "below 2; received 2.4.*blow up.*corrected",
        ),
        (lambda: fp.solve(line_problem(), [1, 0.5]), r"`ts`.*increasing; received \[1.0, 0.5\]"),
        (lambda: fp.solve(line_problem(), -1), "`ts` must be at least 0"),
        (lambda: fp.solve(line_problem(), []), "`ts`.*non-empty"),
        (lambda: fp.solve(line_problem(), 1, dt=-0.1), "`dt`.*received -0.1"),
        (lambda: fp.solve(line_problem(), 1, solver=fp.RK4()), "pass `dt`"),
        (lambda: fp.solve(line_problem(), 1, solver=fp.RK4), "instance"),
        (lambda: fp.solve(line_problem(), 1, solver=fp.ETDRK4()), "FractionalLaplacian"),
        (lambda: fp.solve(line_problem(), 1, saveat=None), "diffeqsolve"),
        (lambda: fp.solve(line_problem(), 1, mesh=2), "`mesh` must be"),
        (lambda: jax.jit(lambda t: fp.solve(line_problem(), t, regrid=True))(1.0), "under jit"),
        (
            lambda: fp.solve(line_problem(source=lambda *_: LINE.sample(gaussian)), 1, regrid=True),
            "moves the nodes",
        ),
        (lambda: fp.solve(line_problem(source=lambda *_: 1.0), 1, regrid=True), "must vanish"),
        (
            lambda: fp.solve(line_problem(u0=lambda x: 1e-5 + gaussian(x)), 1, regrid=True),
            "must decay at infinity; it levels off at 1e-05",
        ),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
