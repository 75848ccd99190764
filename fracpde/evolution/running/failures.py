"""Saying why a solve failed."""

from typing import NoReturn

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._core.arrays import is_traced, on_host, stop_gradient
from ..._core.checks import SolverError, guarded
from ..._core.types import Fields
from ...operators.base.compatibility import joint_properties
from ...solvers.base import RESULTS, AbstractStiffIntegrator, innermost
from ..posing.probes import fails_near
from ..stepping.integration import SolveRequest
from ..stepping.stepper import Position, Status

_FOR_A_DIAGNOSIS = "Call `solve` outside jit and vmap for the time and a diagnosis."
_UNDER_JIT = {
    Status.STEP_LIMIT: "It reached `max_steps`. Raise that or, if it is stiff, pass `BDF()`.",
    Status.NOT_FINITE: "It overflowed: `dt` is too large for the solver, or the source gives NaN.",
    Status.STALLED: "Its steps shrank to nothing: u blows up, or the source gives NaN.",
    Status.REFUSED: "The solver, its controller or the event's root finder gave up.",
}
_EXPLODED = 1e6  # the growth of u that is taken for a blow-up


def checked_end(request: SolveRequest, end: Position, result: object) -> PyTree:
    """`result`, unless the run failed. Under `jit` or `vmap` the error comes when it runs."""
    known = stop_gradient((request, end))
    if not is_traced(known):
        if known[1].status >= Status.STEP_LIMIT:
            raise_failure(known[0], on_host(known[1]))
        return result
    messages = [
        str(SolverError(f"The solve failed. {cause} {_FOR_A_DIAGNOSIS}"))
        for cause in _UNDER_JIT.values()
    ]
    index = jnp.maximum(end.status - Status.STEP_LIMIT, 0)
    return guarded(result, end.status >= Status.STEP_LIMIT, messages, index)


def raise_failure(request: SolveRequest, end: Position, earlier_cause: str = "") -> NoReturn:
    """Raise a `SolverError` with the likely cause. That may be an `earlier_cause`, in the grid."""
    if end.status == Status.STALLED and _may_be_unstable(request):
        earlier_cause = ""  # which then is itself an effect
    raise SolverError(
        f"The solve failed at t = {float(end.t):.6g}. {earlier_cause or _cause(request, end)}"
    )


def _may_be_unstable(request: SolveRequest) -> bool:
    """Whether the scheme is the only thing that could make u blow up, and can."""
    return request.problem.source is None and bool(
        joint_properties(request.problem.op).may_be_unstable
    )


def _peak(u: Fields) -> float:
    return max(float(np.abs(field).max()) for field in jax.tree.leaves(u))


def _least_step(controller: diffrax.AbstractStepSizeController) -> float:
    """The `dtmin` of a user's controller, or of the one that it wraps, or else 0."""
    return float(getattr(getattr(controller, "controller", controller), "dtmin", None) or 0)


def _cause(request: SolveRequest, end: Position) -> str:
    problem, settings, t = request.problem, request.settings, float(end.t)
    peak = _peak(end.u)
    exploded = not peak < _EXPLODED * (_peak(problem.u0) or np.inf)
    if end.status == Status.STEP_LIMIT:
        remedy = "or, if the problem is stiff, use `BDF()` or `RKC()`"
        if isinstance(innermost(settings.solver), AbstractStiffIntegrator):
            remedy = "or loosen `rtol`" if settings.is_adaptive else "or `dt`"
        shortened = 0 if end.derivatives is None else end.derivatives.shortened
        note = f" For the derivative, {shortened} steps were shortened." if shortened else ""
        return (
            f"{settings.name} reached the step limit, `max_steps` = {settings.max_steps}. Raise "
            f"it, {remedy}.{note}"
        )
    step = None if settings.dt is None else float(settings.dt)
    ahead, nudge = (1e-9 * t + 1e-30, 1e-9) if step is None else (step, 1e-3)
    if end.status == Status.NOT_FINITE and settings.is_adaptive:
        ahead = _least_step(settings.controller) or ahead  # that step was forced
    if (
        not exploded
        and not is_traced(request.functions)
        and fails_near(problem, t, end.u, ahead, nudge)
    ):
        return (
            "The `source` returns NaN or inf there. Look for a division by zero, or a root or "
            "logarithm of u, which can dip below zero in the tails: try `jnp.maximum(u, 0)`."
        )
    if end.status == Status.NOT_FINITE:
        named = "the step" if step is None else f"the step `dt` = {step:g}"
        return (
            f"The solution overflowed: {named} is too large for {settings.name} on this grid, "
            "unless a source drives a true blow-up. Lower `dt`, or leave out `dt` and `solver` to "
            "get adaptive stiff steps."
        )
    if end.status == Status.STALLED:
        likely = "The solution seems to blow up." if exploded else ""
        if _may_be_unstable(request):
            likely = 'Above sp = 4 this scheme can be unstable: take "monotone".'
        elif problem.source is not None:
            likely = likely or "Is the source singular there?"
        return (
            f"The steps of {settings.name} shrank to nothing, with max |u| = {peak:.3g}. {likely} "
            "Stop earlier, with `ts` or an `event`, or loosen `rtol`. Declare a jump in "
            "`breakpoints`."
        )
    return RESULTS[end.result]
