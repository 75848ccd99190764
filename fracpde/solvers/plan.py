"""From the arguments of `solve` to a solver, a controller and Diffrax's options."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._checks import is_traced, numeric, on_host, require, scalar
from ..grids.base import AbstractGrid
from ..operators.base import check_dense_size
from ..operators.linear import FractionalLaplacian
from ..operators.p_laplacian import FractionalPLaplacian
from .base import AbstractStiffIntegrator
from .controllers import AdaptiveSteps, FixedSteps
from .etdrk4 import ETDRK4
from .events import check_event
from .problem import EvolutionProblem
from .rk4 import RK4
from .rkc import RKC
from .rosenbrock import Rosenbrock

DEFAULT_RTOL = 1e-6
MAX_ADAPTIVE_STEPS = 2_000_000

# The most nodes for which a factorisation pays. Tensor kernels are far less stiff.
_FACTORISED_ON_AXIS = 4000
_FACTORISED_ON_TENSOR = 1000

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


class Plan(eqx.Module):
    """How to integrate. Without a `solver`, the exact propagator is used."""

    solver: diffrax.AbstractSolver | None
    controller: Any
    dt0: Array | None
    options: dict[str, Any]
    throw: bool

    @property
    def name(self) -> str:
        return "exact" if self.solver is None else type(self.solver).__name__


def make_plan(
    problem: EvolutionProblem, solver: Any, dt: Any, rtol: Any, atol: Any, options: dict[str, Any]
) -> Plan:
    """Check the arguments of `solve`, and fill in what they leave open."""
    if unknown := sorted(options.keys() - _PASSED_ON):
        hint = " `solve` sets that itself: use `diffrax.diffeqsolve(problem.term, ...)` instead."
        raise TypeError(
            f"`solve` does not take `{unknown[0]}`. Beside its own arguments it passes on "
            f"{sorted(_PASSED_ON)}.{hint if unknown[0] in _SET_BY_SOLVE else ''}"
        )
    check_event(options.get("event"), problem)
    options = dict(options)
    throw, controller = options.pop("throw", True), options.pop("stepsize_controller", None)
    dt0 = options.pop("dt0", None)
    if controller is not None and (rtol is not None or atol is not None):
        raise ValueError(
            "Give tolerances in `stepsize_controller` or as `rtol` and `atol`, not both."
        )
    if dt is not None and dt0 is not None:
        raise ValueError("Give `dt`, for fixed steps, or `dt0`, the first adaptive step, not both.")
    first_step = dt0 if dt is None else dt
    if first_step is not None:
        first_step = scalar("dt0" if dt is None else "dt", first_step, 0.0)
    rtol = scalar("rtol", DEFAULT_RTOL if rtol is None else rtol, 0.0, 1.0)
    rtol = _tightened_for_background(rtol, problem.u0)

    if solver is None:
        needs_steps = controller is not None or options.get("event") is not None
        solver = _default_solver(problem, needs_steps)
        if solver is None:
            return Plan(None, None, None, {}, throw)
    _check_solver(problem, solver, adaptive=dt is None and controller is None)

    if controller is None:
        controller = FixedSteps() if dt is not None else _default_controller(problem, rtol, atol)
    elif type(controller) is diffrax.ConstantStepSize:
        controller = FixedSteps()
    elif isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        controller, rtol = AdaptiveSteps(controller), jnp.clip(controller.rtol, 1e-12, 1e-4)
    if isinstance(controller, FixedSteps) and first_step is None:
        raise ValueError("Constant steps need a size: pass `dt`.")
    if isinstance(solver, AbstractStiffIntegrator):
        smoothing = solver._smoothing_for(rtol, getattr(problem.op, "p", 2.0))
        solver = dataclasses.replace(solver, smoothing=scalar("smoothing", smoothing, 0.0))

    options.setdefault("adjoint", diffrax.RecursiveCheckpointAdjoint(checkpoints=64))
    if isinstance(options["adjoint"], diffrax.DirectAdjoint):
        # It compiles one nested loop for each power of 16.
        options.setdefault("max_steps", 16**4)
    options.setdefault(
        "max_steps", 10**9 if isinstance(controller, FixedSteps) else MAX_ADAPTIVE_STEPS
    )
    if options["adjoint"] == diffrax.RecursiveCheckpointAdjoint():
        options["adjoint"] = diffrax.RecursiveCheckpointAdjoint(checkpoints=64)
    return Plan(solver, controller, first_step, options, throw)


@jax.jit
def _tightened_for_background(rtol: Array, u0: Array) -> Array:
    """The operator ignores constants, so a small bump on a large one is what must be accurate."""
    u0 = jax.lax.stop_gradient(u0)
    spread, size = jnp.max(jnp.abs(u0 - u0.ravel()[-1])), jnp.max(jnp.abs(u0))
    share = jnp.where(spread > 1e-13 * size, 2 * spread / size, 1.0)
    return jnp.minimum(rtol, jnp.maximum(rtol * share, 1e-12))


def on_grid(plan: Plan, grid: AbstractGrid) -> Plan:
    """The plan for the same problem at another scale."""
    if not isinstance(plan.controller, AdaptiveSteps) or plan.controller.grid is None:
        return plan
    return eqx.tree_at(lambda x: x.controller.grid, plan, grid)


def as_linear(problem: EvolutionProblem) -> EvolutionProblem:
    """The problem with a `FractionalLaplacian` for a p-Laplacian that is known to equal one."""
    op = problem.op
    if not isinstance(op, FractionalPLaplacian) or is_traced(op.p):
        return problem
    if on_host(op.p) != 2 or op.scheme == "monotone" or not op.normalized:
        return problem
    return eqx.tree_at(lambda x: x.op, problem, FractionalLaplacian(op.grid, op.s))


def _default_solver(problem: EvolutionProblem, needs_steps: bool) -> diffrax.AbstractSolver | None:
    """The choice never depends on the value of s or p, so that changing them does not recompile."""
    grid = problem.op.grid
    if isinstance(problem.op, FractionalLaplacian):
        if problem.source is None and not needs_steps:
            return None
        # Without a source ETDRK4 has no error to control, and would stride past any event.
        if problem.source is not None or jnp.iscomplexobj(problem.u0):
            return ETDRK4()
    limit = _FACTORISED_ON_AXIS if len(grid.shape) == 1 else _FACTORISED_ON_TENSOR
    return Rosenbrock() if grid.size <= limit else RKC()


def _check_solver(problem: EvolutionProblem, solver: Any, adaptive: bool) -> None:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            "`solver` must be an instance of a Diffrax solver, such as `fracpde.RK4()` or "
            f"`diffrax.Tsit5()`; received {solver!r}."
        )
    if adaptive and (
        isinstance(solver, RK4) or not isinstance(solver, diffrax.AbstractAdaptiveSolver)
    ):
        raise ValueError(
            f"`{type(solver).__name__}` takes fixed steps: pass `dt`, or leave `solver` out to get "
            "an adaptive one."
        )
    if isinstance(solver, Rosenbrock):
        check_dense_size(problem.op.grid)


def _default_controller(problem: EvolutionProblem, rtol: Array, atol: Any) -> AdaptiveSteps:
    if atol is not None:
        atol = numeric("atol", atol)
        atol = require(atol, on_host(atol) >= 0, "`atol` must be at least 0")
        return AdaptiveSteps(diffrax.PIDController(rtol, atol + jnp.finfo(atol.dtype).tiny))
    return _following_controller(problem.op.grid, problem.u0, rtol)


@eqx.filter_jit
def _following_controller(grid: AbstractGrid, u0: Array, rtol: Array) -> AdaptiveSteps:
    grid, size, rtol = jax.lax.stop_gradient((grid, jnp.abs(u0), rtol))
    # This `atol` serves only the root finders of Diffrax's implicit solvers, and its events.
    atol = 1e-3 * rtol * jnp.where(jnp.any(size > 0), jnp.max(size), 1.0)
    return AdaptiveSteps(diffrax.PIDController(rtol, atol), grid, grid.integrate(size))
