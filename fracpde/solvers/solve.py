"""The entry point for evolutions."""

import os
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from tqdm.auto import tqdm

from .._checks import finite, is_traced, numeric, on_host, require
from .checkpoint import Checkpoint
from .diagnosis import check_cancellation, check_lumped_mass, check_reach, check_run
from .etdrk4 import ETDRK4
from .events import check_event_for_regrid
from .march import march
from .plan import Plan, as_linear, make_plan
from .problem import EvolutionProblem, assemble_term
from .regrid import check_regriddable
from .run import run
from .solution import Solution, make_solution


def solve(
    problem: EvolutionProblem,
    ts: Any,
    *,
    solver: diffrax.AbstractSolver | None = None,
    dt: Any = None,
    rtol: Any = None,
    atol: Any = None,
    progress: bool = False,
    regrid: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    **diffeqsolve_options: Any,
) -> Solution:
    """Evolve `problem` from t = 0 and return it at `ts`, a time or increasing times.

    - `solver`: any Diffrax solver. By default it is the exact propagator for a
      `FractionalLaplacian` without a source, `ETDRK4` with one, and for a p-Laplacian `Rosenbrock`
      or, on large grids, `RKC`. `sol.stats["solver"]` says which.
    - `dt`: take fixed steps, shortened evenly if `dt` does not divide the final time.
    - `rtol`, `atol`: tolerances of adaptive steps. `rtol` defaults to 1e-6; `atol` to a value that
      follows the size of u as it evolves.
    - `progress`: show a bar.
    - `regrid`: let L grow as the solution spreads, conserving mass. `u0` must then decay at
      infinity, a source must vanish with u, and neither it nor an event may use the grid.
    - `checkpoint`: a file that is saved at each output time; the same call resumes from it.
    - `mesh`: spread the kernel and the pair sum over these devices.
    - `stepsize_controller`, `dt0`, `event`, `adjoint`, `max_steps`, `throw` and `progress_meter`
      are as in `diffrax.diffeqsolve`. After an event, the last snapshot is at the event's time.

    It works under `jit`, `vmap` and `grad`, except with `regrid` or `checkpoint`. For forward mode
    under `jit`, pass `adjoint=diffrax.ForwardMode()`. A failure raises `SolverError`; a result
    that should not be trusted comes with an `AccuracyWarning`.
    """
    if not isinstance(problem, EvolutionProblem):
        raise TypeError(
            f"`problem` must be an `EvolutionProblem(op, u0)`; received {type(problem)}."
        )
    times = _checked_times(ts)
    if isinstance(solver, ETDRK4):
        problem = as_linear(problem)
    plan = make_plan(problem, solver, dt, rtol, atol, diffeqsolve_options)

    if regrid or checkpoint is not None:
        if is_traced(problem, times, plan):
            raise ValueError(
                "`regrid` and `checkpoint` act between compiled runs, so they cannot be used under "
                "jit, vmap or grad. Leave them out, and choose L for the whole run."
            )
        if regrid:
            check_regriddable(problem, float(times[-1]))
            check_event_for_regrid(plan.options.get("event"), problem)
        settings = {"solver": plan.solver, "dt": dt, "regrid": regrid, "rtol": rtol, "atol": atol}
        settings |= diffeqsolve_options
        file = None if checkpoint is None else Checkpoint(checkpoint, problem, settings)
        solution = march(
            problem, plan, times, mesh=mesh, regrid=regrid, checkpoint=file, progress=progress
        )
        check_lumped_mass(solution)
        check_cancellation(problem, solution)
    else:
        solution = _solve_at_once(problem, plan, times, mesh, progress)
    check_reach(problem, solution.ts, solution.us, regrid)
    return solution


def _checked_times(ts: Any) -> Array:
    times = numeric("ts", ts)
    if times.ndim > 1 or times.size == 0:
        raise ValueError(
            f"`ts` must be a time or a flat, non-empty sequence; received shape {times.shape}."
        )
    times = finite("ts", times.reshape(-1))
    known = on_host(times)
    times = require(times, known >= 0, "`ts` must be at least 0, where `u0` is given")
    return jnp.asarray(require(times, known[1:] > known[:-1], "`ts` must be strictly increasing"))


def _solve_at_once(
    problem: EvolutionProblem, plan: Plan, ts: Array, mesh: Mesh | None, progress: bool
) -> Solution:
    if progress and plan.solver is not None:
        options = {"progress_meter": diffrax.TqdmProgressMeter(), **plan.options}
        plan = eqx.tree_at(lambda x: x.options, plan, options)
    with tqdm(total=1, disable=not progress or plan.solver is not None) as bar:
        result = run(assemble_term(problem, mesh), plan, problem.u0, 0.0, ts)
        bar.update()
    if mesh is not None and not is_traced(result):
        # Every process has the whole result; as local arrays, it mixes freely with the user's.
        result = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), result)
    result = check_run(problem, plan, result)

    times, us = result.ts, result.us
    if not is_traced(result) and (result.stopped_by_event or not result.success):
        before = np.asarray(times) < np.asarray(result.t)
        times = jnp.concatenate([times[before], result.t[None]])
        us = jnp.concatenate([us[before], result.u[None]])
    elif "event" in plan.options:
        # Under a transformation the shape is fixed: the first time not reached takes the event.
        slot = (jnp.arange(len(ts)) == jnp.sum(times < result.t)) & result.stopped_by_event
        times = jnp.where(slot, result.t, times)
        us = jnp.where(slot.reshape(-1, *[1] * result.u.ndim), result.u[None], us)
    L = problem.op.grid.L
    counts = result.counts | {"num_regrids": 0, "success": result.success}
    counts["stopped_by_event"] = result.stopped_by_event
    scales = jnp.broadcast_to(L, (len(times), *jnp.shape(L)))
    return make_solution(problem.op, times, us, scales, counts, plan.name)
