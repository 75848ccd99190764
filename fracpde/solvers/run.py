"""One compiled call to Diffrax."""

import dataclasses
import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import threadpoolctl
from jax import Array

from .._checks import is_traced
from ..operators.linear import SpectralMultiplier, multiply
from . import events
from .base import RESULTS
from .controllers import AdaptiveSteps, FixedSteps
from .plan import Plan
from .problem import VectorField, operator_of
from .rosenbrock import Rosenbrock
from .survey import Survey

COUNTS = ("num_steps", "num_accepted_steps", "num_rejected_steps")

_SMALL_MATRIX = 1000


class Run(eqx.Module):
    """The states at the requested times (inf where not reached), and where the run ended."""

    ts: Array
    us: Array
    t: Array
    u: Array
    result: diffrax.RESULTS
    counts: dict[str, Array]
    step_error: Array  # the largest estimated error of a fixed step, relative to u
    event_mask: Any
    stopped_by_event: Array
    success: Array


def run(term: diffrax.ODETerm, plan: Plan, u0: Array, t0: Any, ts: Array) -> Run:
    """Integrate from `u0` at `t0` to the times `ts`."""
    t0 = jnp.asarray(t0, ts.dtype)
    if plan.solver is None:
        operator = operator_of(term)
        assert isinstance(operator, SpectralMultiplier)
        return _propagate(operator, u0, t0, ts)
    plan = _with_current_event(term, plan, u0, t0, ts)
    small_lu = isinstance(plan.solver, Rosenbrock) and u0.size <= _SMALL_MATRIX
    if small_lu and not is_traced(term, plan, u0, ts):
        # After each factorisation LAPACK's threads spin on the cores that XLA needs next.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return jax.block_until_ready(_integrate(term, plan, u0, t0, ts))
    try:
        return _integrate(term, plan, u0, t0, ts)
    except TypeError as error:
        # The default adjoint is for reverse mode only, and JAX says so on meeting `jvp`.
        if "forward-mode" not in str(error):
            raise
        options = plan.options | {"adjoint": diffrax.ForwardMode()}
        return _integrate(term, dataclasses.replace(plan, options=options), u0, t0, ts)


def _with_current_event(term: diffrax.ODETerm, plan: Plan, u0: Array, t0: Array, ts: Array) -> Plan:
    if (event := plan.options.get("event")) is None:
        return plan
    context = {"terms": term, "solver": plan.solver, "stepsize_controller": plan.controller}
    context |= {"t0": t0, "t1": ts[-1], "dt0": plan.dt0, "saveat": _saved_at(ts)}
    context["max_steps"] = plan.options["max_steps"]
    assert isinstance(term.vector_field, VectorField)
    event = events.current(event, t0, u0, term.vector_field.args, context)
    return dataclasses.replace(plan, options=plan.options | {"event": event})


def _saved_at(ts: Array) -> diffrax.SaveAt:
    subs = diffrax.SubSaveAt(ts=ts), diffrax.SubSaveAt(t1=True)
    return diffrax.SaveAt(subs=subs, controller_state=True)


def _surveyed(controller: Any, field: VectorField, u0: Array, t0: Array, ts: Array) -> Any:
    """The controller, told of the source's pulses unless it places its steps itself."""
    if field.source is None or type(getattr(controller, "inner", 0)) is not diffrax.PIDController:
        return controller
    alone = dataclasses.replace(field, operator=None)
    return dataclasses.replace(controller, survey=Survey(alone, field.args, u0, t0, ts))


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@eqx.filter_jit
def _propagate(operator: SpectralMultiplier, u0: Array, t0: Array, ts: Array) -> Run:
    us = jax.lax.map(
        lambda t: multiply(operator.basis, jnp.exp((t0 - t) * operator.symbol), u0), ts
    )
    counts = dict.fromkeys(COUNTS, jnp.array(0))
    result, no = RESULTS.successful, jnp.array(False)
    return Run(ts, us, ts[-1], us[-1], result, counts, jnp.zeros(()), None, no, ~no)


@eqx.filter_jit
def _integrate(term: diffrax.ODETerm, plan: Plan, u0: Array, t0: Array, ts: Array) -> Run:
    dt0 = plan.dt0
    if dt0 is None and isinstance(plan.controller, AdaptiveSteps):
        dt0 = jax.lax.stop_gradient(1e-4 * (ts[-1] - t0))
    assert isinstance(term.vector_field, VectorField)
    assert plan.solver is not None
    solution = diffrax.diffeqsolve(
        term,
        plan.solver,
        t0,
        ts[-1],
        dt0,
        u0,
        term.vector_field.args,
        saveat=_saved_at(ts),
        stepsize_controller=_surveyed(plan.controller, term.vector_field, u0, t0, ts),
        throw=False,
        **plan.options,
    )
    (times, last_time), (states, last_state) = solution.ts, solution.ys
    fixed = isinstance(plan.controller, FixedSteps)
    return Run(
        times,
        states,
        last_time[0],
        last_state[0],
        solution.result,
        {name: solution.stats[name] for name in COUNTS},
        solution.controller_state[1] if fixed else jnp.zeros(()),
        solution.event_mask,
        solution.result == RESULTS.event_occurred,
        diffrax.is_okay(solution.result) & jnp.all(jnp.isfinite(last_state)),
    )
