"""From the arguments of `solve` to a solver and a controller, or to a refusal with its reason."""

import operator
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
import optimistix
from jax import Array
from jaxtyping import PyTree

from ..._core.arrays import float_dtype, is_traced, max_norm, namespace, on_host, stop_gradient
from ..._core.checks import integer, numeric, require, scalar, shaped
from ..._core.systems import field_keys
from ..._core.types import Numbers, RealLike, RealsLike
from ..._core.warnings import controlled, current_trial
from ...operators.base.compatibility import joint_properties
from ...solvers.base import AbstractStiffIntegrator, innermost, splits_terms
from ...solvers.linearisation import check_size
from ...solvers.rk4 import RK4
from ...solvers.rkc import RKC
from ..posing.problem import EvolutionProblem
from .control import FOR_STEPS, FOR_TOLERANCES, controlled_solver, controlled_steps
from .history import time_of
from .settings import Settings, unknowns

MAX_ADAPTIVE_STEPS = 2_000_000
_MAX_FIXED_STEPS = 10**9

_SET_BY_SOLVE = {"t0", "t1", "y0", "args", "terms", "saveat"}
_PASSED_ON = {
    "stepsize_controller",
    "dt0",
    "adjoint",
    "event",
    "max_steps",
    "throw",
    "progress_meter",
}
_ADJOINTS = diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode, diffrax.DirectAdjoint
_TIGHTEST_SMOOTHING = 1e-12  # the range of a controller's `rtol` that the smoothing follows
_LOOSEST_SMOOTHING = 1e-4
_ROOT_ATOL = 1e-3  # as a share of `rtol` times the peak of u0


def make_settings(
    problem: EvolutionProblem,
    solver: diffrax.AbstractSolver | None,
    dt: Any,
    rtol: RealLike | None,
    atol: PyTree,
    options: dict[str, Any],
) -> Settings:
    """Check the arguments of `solve`, and fill in what they leave open."""
    if unknown := sorted(options.keys() - _PASSED_ON):
        hint = " `solve` sets that itself: use `diffrax.diffeqsolve(problem.term, ...)` instead."
        raise TypeError(
            f"`solve` does not take `{unknown[0]}`. Beside its own arguments it passes on "
            f"{sorted(_PASSED_ON)}.{hint if unknown[0] in _SET_BY_SOLVE else ''}"
        )
    given: Any = options.get("stepsize_controller")
    event = options.get("event")
    if given is not None and (rtol is not None or atol is not None):
        raise ValueError(
            "Give tolerances in `stepsize_controller` or as `rtol` and `atol`, not both."
        )
    controller, dt, dt0 = _checked_steps(given, dt, options.get("dt0"))
    controller, dt = controlled_steps(controller), controlled("dt", dt, FOR_STEPS)
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    is_default = solver is None
    if is_default:
        solver = time_of(problem).default_solver(needs_steps=given is not None or event is not None)
    trial, is_fixed = current_trial(), not adaptive and rtol is not None
    if adaptive:
        rtol = on_host(stop_gradient(numeric("rtol", controller.rtol)))
        rtol = namespace(rtol).clip(rtol.max(), _TIGHTEST_SMOOTHING, _LOOSEST_SMOOTHING)
    elif rtol is None:
        properties = joint_properties(problem.op)
        rtol = properties.default_rtol
        if isinstance(solver, RKC) and problem.source is None:
            rtol = rtol * properties.slack_for_rkc
        if trial is not None:
            rtol = trial.rtol = trial.rtol if is_traced(rtol) else min(float(rtol), trial.rtol)
    checked = scalar("rtol", rtol, 0.0, 1.0)  # which `jit` traces, even if it is known
    rtol = on_host(stop_gradient(checked if is_traced(rtol) else numeric("rtol", rtol)))
    rtol = controlled("rtol", rtol, FOR_TOLERANCES) if is_fixed else rtol
    atols = tuple(controlled("atol", x, FOR_TOLERANCES) for x in _checked_atols(problem, atol))
    root_atol = _root_atol(problem, rtol, atols)

    if (adjoint := options.get("adjoint")) is None:
        adjoint = diffrax.RecursiveCheckpointAdjoint()
    meter = options.get("progress_meter")
    if not isinstance(meter, diffrax.AbstractProgressMeter | None):
        raise TypeError(
            "`progress_meter` must be an instance of one of Diffrax's, such as "
            f"`diffrax.TextProgressMeter()`; received {meter!r}. Or pass `progress=True`."
        )
    if solver is not None:
        _check_solver(problem, solver, adaptive or (controller is None and dt is None), adaptive)
        tolerances: Any = rtol, root_atol
        if adaptive:
            tolerances = controller.rtol, controller.atol, controller.norm
        solver = _with_tolerances(controlled_solver(solver), *tolerances)
    _check_adjoint(adjoint)

    max_steps = MAX_ADAPTIVE_STEPS if dt is None else _MAX_FIXED_STEPS
    if isinstance(adjoint, diffrax.DirectAdjoint):
        max_steps = 16**4  # it compiles one nested loop for each power of 16
    max_steps = options.get("max_steps", max_steps)
    most = int(np.iinfo(jax.dtypes.canonicalize_dtype(int)).max) // 2
    max_steps = most if max_steps is None else integer("max_steps", max_steps, 0, 2 * most)
    return Settings(
        solver=solver,
        is_default_solver=is_default,
        controller=controller,
        dt=dt,
        dt0=dt0,
        rtol=rtol,
        atols=atols,
        root_atol=root_atol,
        max_steps=max_steps,
        adjoint=adjoint,
        is_default_adjoint=options.get("adjoint") is None,
        event=event,
        meter=meter,
        throw=options.get("throw", True),
    )


def _checked_steps(
    controller: diffrax.AbstractStepSizeController, dt: RealLike, dt0: RealLike | None
) -> tuple[Any, Array | None, Array | None]:
    """The user's controller, the length of even steps, and that of the controller's first."""
    if dt is not None and dt0 is not None:
        raise ValueError("Give `dt`, for fixed steps, or `dt0`, the first adaptive step, not both.")
    name, length = ("dt0", dt0) if dt is None else ("dt", dt)
    length = None if length is None else scalar(name, length, 0.0)
    if controller is None:
        return (None, None, length) if dt is None else (None, length, None)
    if not isinstance(controller, diffrax.AbstractStepSizeController):
        raise TypeError(
            "`stepsize_controller` must be an instance of a Diffrax controller, such as "
            f"`diffrax.PIDController(1e-6, 1e-9)`; received {controller!r}."
        )
    if isinstance(controller, diffrax.StepTo):
        times = on_host(controller.ts)
        require(times, times[1:] > times[:-1], "The times of `StepTo` must be strictly increasing")
    if not isinstance(controller, diffrax.ConstantStepSize):
        return controller, None, length
    if length is None:
        raise ValueError("Constant steps need a size: pass `dt`.")
    return None, length, None


def _checked_atols(problem: EvolutionProblem, atol: PyTree) -> tuple[Any, ...]:
    """One `atol` for each field, from one for all or from a tuple or dict like u."""
    keys = field_keys(problem.u0)
    if keys == [None] or field_keys(atol) == [None]:
        given = [atol] * len(keys)
    elif field_keys(atol) == keys:
        given = [atol[key] for key in keys]
    else:
        raise ValueError(f"`atol` must be one number or one for each field, {keys}; got {atol}.")

    def checked(value: object) -> Any:
        value = on_host(stop_gradient(numeric("atol", value)))
        if value.ndim:
            shaped("atol", value, problem.grid.shape)
        return require(value, value >= 0, "`atol` must be at least 0")

    return tuple(None if value is None else checked(value) for value in given)


def _root_atol(problem: EvolutionProblem, rtol: RealLike, atols: tuple[Any, ...]) -> Numbers:
    fields = jax.tree.leaves(on_host(stop_gradient(problem.u0)))
    xp = namespace(fields, rtol, atols)
    peaks = [max_norm(u) for u in fields]
    found = [
        _ROOT_ATOL * rtol * xp.where(peak > 0, peak, 1.0) if atol is None else atol.max()
        for peak, atol in zip(peaks, atols, strict=True)
    ]
    return xp.array(found, float_dtype()).min() + np.finfo(float_dtype()).tiny


def _check_solver(
    problem: EvolutionProblem, solver: diffrax.AbstractSolver, adaptive: bool, given: bool
) -> None:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            "`solver` must be an instance of a Diffrax solver, such as `fracpde.RK4()` or "
            f"`diffrax.Tsit5()`; received {solver!r}."
        )
    name, structure = type(solver).__name__, solver.term_structure
    if not splits_terms(solver) and (
        isinstance(structure, tuple | list | dict)
        or getattr(structure, "__origin__", None) is diffrax.MultiTerm
    ):
        raise TypeError(
            f"`{name}` is for stochastic or Hamiltonian equations, and wants terms that this "
            "problem does not have. Use a solver for ordinary differential equations."
        )
    # RK4's estimate is meant for warnings, but a user's own controller may steer by it.
    estimates = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    if adaptive and not (estimates or (given and isinstance(solver, RK4))):
        raise ValueError(
            f"`{name}` takes fixed steps: pass `dt`, or leave `solver` out to get an adaptive one."
        )
    inner = innermost(solver)
    if isinstance(inner, AbstractStiffIntegrator) and inner.smoothing is not None:
        scalar("smoothing", inner.smoothing, 0.0)
    if isinstance(inner, diffrax.AbstractImplicitSolver) or time_of(problem).wants_jacobians(
        solver
    ):
        check_size(name, unknowns(problem))


def _check_adjoint(adjoint: diffrax.AbstractAdjoint) -> None:
    if isinstance(adjoint, _ADJOINTS):
        return
    reason = f"`adjoint` must be an instance of one of Diffrax's adjoints; received {adjoint!r}."
    if isinstance(adjoint, diffrax.BacksolveAdjoint):
        reason = "`BacksolveAdjoint` runs diffusion backwards, which is unstable."
    elif isinstance(adjoint, diffrax.ImplicitAdjoint):
        reason = "`ImplicitAdjoint` is right only at a steady state, as `steady_state` finds it."
    raise ValueError(
        f"{reason} Leave `adjoint` out, which serves both modes, or pass "
        "`RecursiveCheckpointAdjoint()`, `ForwardMode()` or `DirectAdjoint()`."
    )


def _with_tolerances(
    solver: diffrax.AbstractSolver,
    rtol: RealLike,
    atol: PyTree[RealsLike],
    norm: Callable = optimistix.rms_norm,
) -> diffrax.AbstractSolver:
    """An implicit solver, with the tolerances that its root finder left open filled in."""
    if not isinstance(inner := innermost(solver), diffrax.AbstractImplicitSolver):
        return solver
    left_open = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().rtol
    for name, value in {"rtol": rtol, "atol": atol, "norm": norm}.items():
        if getattr(inner.root_finder, name) is left_open:
            inner = eqx.tree_at(operator.attrgetter(f"root_finder.{name}"), inner, value)
    return eqx.tree_at(innermost, solver, inner)


def check_fixed_times(settings: Settings, ts: Array, in_segments: bool) -> None:
    """Refuse a `StepTo` whose times do not span the run."""
    if not settings.has_fixed_times:
        return
    steps = on_host(settings.controller.ts)
    if in_segments:
        raise ValueError(
            "`regrid` and `checkpoint` start the steps afresh as they go, which `StepTo` cannot "
            "follow. Pass `dt`, or leave `stepsize_controller` out."
        )
    if settings.dt0 is not None or (
        not is_traced(steps, ts) and (steps[0] != 0 or steps[-1] != ts[-1])
    ):
        raise ValueError("The times of `StepTo` must run from 0 to the last of `ts`, with no `dt`.")
