"""Saying why a solve failed, and when one that finished should not be trusted."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import AccuracyWarning, is_traced
from ..grids.base import AbstractGrid
from .base import RESULTS
from .controllers import AdaptiveSteps, FixedSteps
from .plan import Plan
from .problem import EvolutionProblem
from .run import Run
from .solution import Solution

_STEP_ERROR_LIMIT = 3e-2
_EDGE_LIMIT = 1e-2
_LUMPED_LIMIT = 2e-2


class SolverError(RuntimeError):
    """An evolution could not be carried to its final time."""


def check_run(problem: EvolutionProblem, plan: Plan, run: Run) -> Run:
    """`run`, unless it failed; with a warning if its steps or its tolerance were too large."""
    if isinstance(plan.controller, FixedSteps):
        _warn_if(
            run.success & (run.step_error > _STEP_ERROR_LIMIT),
            f"`dt` is too large for {plan.name}: one step had an estimated error of {{:.1e}} times "
            "the solution, so it is unstable or inaccurate. Lower `dt`, or leave out `dt` and "
            "`solver` to get adaptive stiff steps.",
            run.step_error,
        )
    if isinstance(plan.controller, AdaptiveSteps):
        peak, atol = jax.lax.stop_gradient((jnp.max(jnp.abs(run.u)), plan.controller.least_atol))
        _warn_if(
            run.success & (peak > 0) & (peak < 100 * atol),
            "The solution has fallen to {:.1e}, where `atol` = {:.1e} no longer controls its "
            "error. If values so small matter, pass a lower `atol`.",
            peak,
            atol,
        )
    if not plan.throw:
        return run
    if is_traced(run):
        return eqx.error_if(
            run,
            ~run.success,
            "The solve failed. Likely causes: a fixed `dt` too large for an explicit solver, NaN "
            "from the source, blow-up, or `max_steps`. Run it un-jitted for a diagnosis.",
        )
    if not run.success:
        raise SolverError(
            f"The solve failed at t = {float(run.t):.6g}. {_cause(problem, plan, run)}"
        )
    return run


def _cause(problem: EvolutionProblem, plan: Plan, run: Run) -> str:
    fixed = isinstance(plan.controller, FixedSteps)
    peak, initial = (float(jnp.max(jnp.abs(u))) for u in (run.u, problem.u0))
    exploded = not peak < 1e6 * (initial or np.inf)
    if run.result == RESULTS.max_steps_reached:
        return (
            f"{plan.name} reached the step limit, `max_steps` = {plan.options['max_steps']}. Raise "
            "it, or, if the problem is stiff, leave `solver` out or use `Rosenbrock()` or `RKC()`."
        )
    if not exploded and _source_fails(problem, plan, run):
        return (
            "The `source` returns NaN or inf there. Look for a division by zero, or a root or "
            "logarithm of u, which can dip below zero in the tails: try `jnp.maximum(u, 0)`."
        )
    if fixed:
        return (
            f"The solution overflowed: the step `dt` = {np.asarray(plan.dt0):g} is too large for "
            f"{plan.name} on this grid, unless a source drives a true blow-up. Lower `dt`, or "
            "leave out `dt` and `solver` to get adaptive stiff steps."
        )
    if run.result == RESULTS.dt_min_reached:
        likely = "The solution seems to blow up." if exploded else "Is the source singular there?"
        return (
            f"The steps of {plan.name} shrank to nothing, with max |u| = {peak:.3g}. {likely} "
            "Stop earlier, with `ts` or an `event`, or loosen `rtol`. At a jump, pass an `atol`."
        )
    return RESULTS[run.result] or "The solution is not finite: try smaller steps."


def _source_fails(problem: EvolutionProblem, plan: Plan, run: Run) -> bool:
    """Whether the source is non-finite at the last good state, or a step or a nudge away."""
    if problem.source is None:
        return False
    fixed = isinstance(plan.controller, FixedSteps)
    ahead = np.asarray(plan.dt0) if fixed else 1e-9 * run.t + 1e-30
    nudge = (1e-3 if fixed else 1e-9) * jnp.max(jnp.abs(run.u))
    probes = [(run.t + c * ahead, run.u) for c in (0.0, 0.5, 1.0)]
    probes += [(run.t, run.u + nudge), (run.t, run.u - nudge)]
    return not all(np.isfinite(problem.source(t, u, problem.args)).all() for t, u in probes)


def check_reach(problem: EvolutionProblem, ts: Array, us: Array, regridded: bool) -> None:
    """Warn if the solution varies appreciably across the outermost nodes."""
    grid, u0, ts, us = jax.lax.stop_gradient((problem.op.grid, problem.u0, ts, us))
    outrun, t, share = _edge_share(grid, u0, ts, us, problem.source is None)
    remedy = "Raise N or L" if regridded else "Pass `regrid=True`, raise N or L"
    _warn_if(
        outrun,
        "The solution has outrun its grid by t = {:g}: {:.0%} of its range lies across the "
        f"outermost nodes, so it is not resolved. {remedy}, or use a `LogRadialGrid` for radial "
        "data.",
        t,
        share,
    )


def check_lumped_mass(solution: Solution) -> None:
    """Warn if regridding has brought much mass in from the outermost nodes, where it was lumped."""
    if solution.stats["num_regrids"] < 4:
        return
    last = solution[-1]
    masses = np.asarray(last.grid.weights) * np.abs(last.u)
    inner = tuple(slice(int(x[0] < 0), -1) for x in last.grid.axes)
    share = 1 - masses[inner].sum() / masses.sum()
    _warn_if(
        share > _LUMPED_LIMIT,
        "The tail is too heavy for this grid: {:.0%} of the mass lies on the outermost nodes, and "
        "after regridding u may be off by up to as much. Raise N, or for radial data use a "
        "`LogRadialGrid` with a large `r_max`.",
        share,
    )


def check_cancellation(problem: EvolutionProblem, solution: Solution) -> None:
    """Warn if the signs of u0 have cancelled so far that only regridding's errors may be left."""
    if not solution.stats["num_regrids"]:
        return
    grid, last = problem.op.grid, solution[-1]
    initial = grid.integrate(jnp.abs(problem.u0))
    left = last.grid.integrate(jnp.abs(last.u)) / initial
    _warn_if(
        (jnp.abs(grid.integrate(problem.u0)) < 1e-3 * initial) & (left < 1e-4),
        "The two signs of u have cancelled to {:.0e} of the initial ∫|u|, and the errors of "
        "regridding may exceed what is left. Compare with a larger N, or use one large grid.",
        left,
    )


@eqx.filter_jit
def _edge_share(
    grid: AbstractGrid, u0: Array, ts: Array, us: Array, unforced: bool
) -> tuple[Array, ...]:
    """Whether and when too much of u's range lies in the outer two thirds of the grid's reach."""

    def spread(u: Array) -> Array:
        return jnp.max(jnp.abs(u - u.ravel()[-1]))

    def share(u: Array) -> Array:
        changes = [jnp.max(jnp.abs(outer - inner)) for outer, inner in grid._outer_faces(u)]
        level = 1e-9 * jnp.max(jnp.abs(u))
        # Data that decayed at infinity and is now level has filled the whole grid.
        filled = unforced & (spread(u0) > jnp.max(jnp.abs(u0)) / 2) & (level > 0)
        measurable = spread(u) > level
        ratio = jnp.max(jnp.array(changes)) / jnp.where(measurable, spread(u), 1.0)
        return jnp.where(measurable, ratio, jnp.where(filled, 1.0, 0.0))

    shares = jnp.where(jnp.isfinite(ts), jax.vmap(share)(us), 0.0)
    return jnp.max(shares) > _EDGE_LIMIT, ts[jnp.argmax(shares > _EDGE_LIMIT)], jnp.max(shares)


def _warn_if(condition: Array, message: str, *values: Array) -> None:
    def warn(condition: Array, *values: Array) -> None:
        if condition:
            warnings.warn(message.format(*map(float, values)), AccuracyWarning, stacklevel=5)

    if is_traced(condition, values):
        jax.debug.callback(warn, condition, *values)
    else:
        warn(condition, *values)
