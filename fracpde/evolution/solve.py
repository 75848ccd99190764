"""The entry point for evolutions."""

import contextlib
import dataclasses
import functools
import os
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._core.arrays import is_staging, is_traced, on_device, on_host, stop_gradient
from .._core.background import stoppable
from .._core.checks import finite, numeric, require
from .._core.compilation import compiled
from .._core.functions.callbacks import CallbackTable
from .._core.progress import bar_in_time
from .._core.sharding import devices_of
from .._core.systems import field_keys, map_operators, operator_list
from .._core.types import Fields, Number, RealLike, RealsLike
from .._core.warnings import current_trial, is_compiled_out, is_control_run
from ..io.checkpoint import Checkpoint
from ..io.run import Run
from ..operators.base.compatibility import field_properties
from ..operators.base.walls import carried_by
from ..results.solution import Solution, from_run
from ..solvers.base import AbstractStiffIntegrator, innermost
from ..solvers.etdrk4 import ETDRK4
from ..spaces.base.properties import Properties
from ..spaces.base.space import AbstractSpace
from ..spaces.monitor.history import FieldProperties
from .derivatives.ties import watched_for_ties
from .posing.escape import mass_and_doubt, tails_of, unless_kept
from .posing.operator_scan import check_along_the_run
from .posing.probes import read_functions, source_transports
from .posing.problem import EvolutionProblem
from .posing.switch_times import switch_times, with_breakpoints
from .running.diagnostics import Declared, Expectations, RunMonitor
from .running.failures import checked_end
from .running.following import may_regrid
from .running.loop import Loop
from .running.resuming import identity_of, resuming
from .running.review import Finished, reviewed
from .running.snapshots import NO_COUNTS, Snapshots, check_output_size, counts_after
from .stepping.arguments import check_fixed_times, make_settings
from .stepping.choice import choose
from .stepping.history import time_of
from .stepping.integration import SolveRequest
from .stepping.regrid import regrid_refusal
from .stepping.settings import Settings
from .stepping.stepper import Position, Status, earlier_than


@stoppable
def solve(
    problem: EvolutionProblem,
    ts: RealsLike,
    *,
    solver: diffrax.AbstractSolver | None = None,
    dt: RealLike | None = None,
    rtol: RealLike | None = None,
    atol: PyTree[RealsLike] = None,
    progress: bool = False,
    regrid: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    **diffeqsolve_options: Any,
) -> Solution:
    """Evolve `problem` from t = 0 and return it at `ts`, a time or increasing times.

    - `solver`: a Diffrax solver for ordinary differential equations. By default it is the exact
      propagator, `ETDRK4`, `Tsit5`, `BDF`, `Rosenbrock` or `RKC`, by the structure, the size and
      the stiffness of the problem. `sol.stats["solver"]` says which.
    - `dt`: take fixed steps, shortened evenly if `dt` does not divide the final time, or the time
      between two breakpoints.
    - `rtol`, `atol`: tolerances of adaptive steps. `rtol` defaults to 1e-6 or, with the scheme
      "levels", to what suits the grid; `atol` to a value that follows the size of u as it evolves.
    - `progress`: show a bar that counts in t.
    - `regrid`: by default, a solution that outruns its grid is followed on a larger one, and read
      off at the given nodes. That needs an operator that is constant in time, a `u0` that decays at
      infinity, fields that all spread, a source that vanishes with u, and neither a source nor an
      event that uses the grid. With `True`, L grows as the solution spreads, and each snapshot
      keeps its own grid. `False` pins the grid.
    - `checkpoint`: a file that is saved at each output time; the same call resumes from it. If
      a save fails it raises `OSError`, whose `solution` holds all that was computed.
    - `mesh`: spread the operator's work over these devices.
    - `stepsize_controller`, `dt0`, `event`, `adjoint`, `max_steps`, `throw` and `progress_meter`
      are as in `diffrax.diffeqsolve`. After an event, the last snapshot is at the time at which
      its condition turned.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`, except with `regrid=True` or
    `checkpoint`, and then on the given grid. A failure raises `SolverError`; a result that
    should not be trusted comes with an `AccuracyWarning`.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=4.0), s=0.5)
    >>> problem = fp.EvolutionProblem(op, lambda x: 1 / (1 + x**2))
    >>> sol = fp.solve(problem, [1.0, 3.0])
    >>> print(f"{sol.grid.interpolate(sol.us[-1], 0.0):.3f}")  # 1/(1 + t)
    0.250
    """
    if not isinstance(problem, EvolutionProblem):
        raise TypeError(
            f"`problem` must be an `EvolutionProblem(op, u0)`; received {type(problem)}."
        )
    if regrid not in (None, True, False):
        raise TypeError(f"`regrid` must be True, False or None; received {regrid!r}.")
    times = _checked_times(ts)
    check_output_size(problem, len(times))
    check_along_the_run(problem.op, problem.orders, on_host(times)[-1])
    checkpoint = None if is_control_run() else checkpoint  # which holds the user's own settings
    saving = contextlib.nullcontext() if checkpoint is None else Checkpoint(checkpoint)
    with devices_of(mesh), saving as file:
        if file is not None:
            problem = resuming(problem, file)
        if isinstance(innermost(solver), ETDRK4):
            linear = map_operators(lambda op: op._as_linear(), problem.op)
            problem = eqx.tree_at(lambda x: x.op, problem, linear)
        settings = make_settings(problem, solver, dt, rtol, atol, diffeqsolve_options)
        functions, as_posed = read_functions(problem, settings.event), problem
        is_declared = problem.breakpoints is not None or settings.places_steps
        switches = switch_times(problem, functions, times[-1], is_declared or dt is not None)
        problem = with_breakpoints(problem, switches)
        settings = time_of(problem).completed(settings, times, bool(regrid))
        request = SolveRequest(problem, functions, settings, mesh)
        declared = Declared(is_declared, switches)
        in_segments = bool(regrid) or checkpoint is not None
        check_fixed_times(settings, times, in_segments)
        traced = is_staging() or request.is_traced or is_traced(times)
        if traced and in_segments:
            raise ValueError(
                "`regrid` and `checkpoint` act between compiled runs, so they cannot be used under "
                "jit, vmap or grad. Leave them out, and choose L for the whole run."
            )

        def with_solver(other: diffrax.AbstractSolver) -> Settings:
            return make_settings(problem, other, dt, rtol, atol, diffeqsolve_options)

        chosen = choose(
            request, times, with_solver, may_skip_steps=not regrid, is_transformed=traced
        )
        if traced:
            request = request._replace(settings=chosen)
            return _solve_in_one_call(request, declared, on_device(times), progress)
        if regrid and (reason := regrid_refusal(problem, float(times[-1]), settings.event)):
            raise ValueError(f"`regrid=True` {reason}")
        snapshots = Snapshots(problem, times, settings.name)
        if file is not None:
            given = {"dt": dt, "regrid": bool(regrid), "rtol": rtol, "atol": atol}
            given |= diffeqsolve_options
            snapshots.resume(
                file.resume(identity_of(request._replace(problem=as_posed), given), times)
            )
            chosen = chosen.resumed_with(snapshots.solver) if len(snapshots) else chosen
        request = request._replace(settings=chosen)
        run = _solve_in_pieces(request, declared, snapshots, regrid, file, progress)
    return from_run(run)


def _checked_times(ts: RealsLike) -> Any:
    times = on_host(numeric("ts", ts))
    if times.ndim > 1 or times.size == 0:
        raise ValueError(
            f"`ts` must be a time or a flat, non-empty sequence; received shape {times.shape}."
        )
    times = finite("ts", times.reshape(-1))
    times = require(times, times >= 0, "`ts` must be at least 0, where `u0` is given")
    if not is_traced(times) and (late := np.flatnonzero(times[1:] <= times[:-1])).size:
        k = late[0]
        raise ValueError(
            f"`ts` must be strictly increasing; received {times[k : k + 2].tolist()} at indices "
            f"{k} and {k + 1}. Sort the times and drop repeats, with `np.unique`."
        )
    return require(times, times[1:] > times[:-1], "`ts` must be strictly increasing")


def _traits(request: SolveRequest, end: Number) -> tuple[FieldProperties, ...]:
    problem = request.problem
    if is_compiled_out():
        return ()
    is_known = not (request.is_traced or is_staging())
    transports = is_known and source_transports(problem, request.functions)
    return tuple(
        FieldProperties(
            label="the solution" if key is None else f"the field {key!r}",
            allows_jumps=properties.allows_jumps,
            has_cusps=properties.has_cusps,
            has_drift=transports or properties.has_drift or _is_skewed_quadrature(properties),
            keeps_sign=problem.source is None and not properties.has_exterior,
            keeps_level=problem.source is None and not properties.has_drift,
            carried=carried_by(op, end),
            has_waves=transports
            or properties.has_drift
            or (problem.source is not None and (properties.is_complex or properties.is_skewed)),
        )
        for key, op, properties in zip(
            field_keys(problem.op),
            operator_list(problem.op),
            field_properties(problem.op),
            strict=True,
        )
    )


def _is_skewed_quadrature(known: Properties) -> bool:
    """Whether it has skewed jumps that are summed by differences, which ripple as a drift's do."""
    return known.is_skewed and not known.has_symbol and known.loses_mass


def _expectations(request: SolveRequest, declared: Declared, end: Number) -> Expectations:
    problem, settings = request.problem, request.settings
    atols = settings.atols if settings.is_adaptive else None
    if atols is not None and settings.controller is not None:
        atols = (np.asarray(0.0) + settings.controller.atol,) * len(atols)
    is_stiff = isinstance(innermost(settings.solver), AbstractStiffIntegrator)
    expectations = Expectations(
        grid=problem.grid,
        u0=problem.u0,
        rtol=settings.rtol,
        atols=atols,
        dt=settings.dt,
        solver=settings.name,
        damps_ripples=is_stiff or settings.solver is None,
        traits=_traits(request, end),
        unresolved_u0=problem.unresolved_u0,
        is_u0_unseen=problem.is_u0_unseen,
        source_reads_time=request.functions.source is not None
        and request.functions.source.reads_time,
        declared=declared,
        powers=[known.least_p for known in field_properties(problem.op)],
        tails=tails_of(problem.op),
    )
    return stop_gradient(expectations)


def _solve_in_pieces(
    request: SolveRequest,
    declared: Declared,
    snapshots: Snapshots,
    regrid: bool | None,
    file: Checkpoint | None,
    progress: bool,
) -> Run:
    def can_regrid() -> bool:
        return regrid is False and may_regrid(request, snapshots.wanted[-1])

    start, end = float(snapshots.last()[0]), snapshots.wanted[-1]
    monitor = RunMonitor(_expectations(request, declared, end), can_regrid)
    # At the user's nodes, a snapshot that was followed would look as if it had outrun its grid.
    if regrid or not snapshots.counts["num_regrids"]:
        for k in range(len(snapshots)):
            monitor.look(*snapshots.snapshot(k))
    # `converge` moves L itself, and must see when that is too small.
    follows = False if regrid is None and current_trial() is not None else regrid
    try:
        with bar_in_time(start, float(end), progress) as reach, CallbackTable() as callback_table:
            if not snapshots.is_finished:
                loop = Loop(request, snapshots, monitor, follows, callback_table)
                loop.run(reach, file.save if file else None)
    except OSError as error:
        snapshots.counts["success"] = snapshots.is_finished
        error.solution = from_run(snapshots.as_run())  # type: ignore[attr-defined]
        try:
            monitor.report()
        finally:  # even if warnings are errors, this one must arrive
            raise error
    run = snapshots.as_run()
    if regrid or snapshots.followed is not None:
        monitor.after_regridding(run.counts["num_regrids"], *snapshots.last()[1:])
    monitor.after_following(run)
    monitor.report()
    return run


def _solve_in_one_call(
    request: SolveRequest, declared: Declared, ts: Array, progress: bool
) -> Solution:
    problem, grid = request.problem, request.problem.grid
    if progress and request.settings.meter is None:
        metered = dataclasses.replace(request.settings, meter=diffrax.TqdmProgressMeter())
        request = request._replace(settings=metered)
    if request.is_traced and request.has_known_values:
        request = request.for_derivatives()  # so that its name is that of the steps
    request, end, us, scan = request.suited_to(problem.u0).with_fallbacks(ts)
    may_stop = request.settings.solver is not None or request.settings.by_shift_and_invert
    if request.settings.throw:
        end, us = checked_end(request, end, (end, us))
    times, us, mass = _snapshots(
        grid, problem.u0, unless_kept(grid, tails_of(problem.op)), ts, us, end, may_stop
    )
    us = _watched_for_ties(problem, us, end)
    finished = Finished(_expectations(request, declared, on_host(ts)[-1]), scan, times, us, end)
    resolution, (times, us, mass) = reviewed(finished, (times, us, mass))
    run = Run(
        ts=times,
        us=us,
        mass=mass,
        scales=jnp.broadcast_to(grid.L, (len(times), *jnp.shape(grid.L))),
        resolution=resolution,
        op=problem.op,
        time_order=problem.time_order,
        counts=counts_after(NO_COUNTS, end),
        solver=request.settings.name,
    )
    return from_run(run)


def _watched_for_ties(problem: EvolutionProblem, us: Fields, end: Position) -> Fields:
    report, (watched, structure) = end.derivatives, jax.tree.flatten(us)
    assert report is not None
    lasts, tangents = jax.tree.leaves(end.u), jax.tree.leaves(report.tangent)
    for k, known in enumerate(field_properties(problem.op)):
        if not known.is_affine:
            own = report._replace(tangent=tangents[k])
            watched[k] = watched_for_ties(watched[k], lasts[k], own, known)
    return jax.tree.unflatten(structure, watched)


@compiled
def _snapshots(
    grid: AbstractSpace,
    u0: Fields,
    tails: list[Any],
    ts: Array,
    us: Fields,
    end: Position,
    may_stop: bool,
) -> tuple[Any, ...]:
    """The times, values and masses. The first time not reached takes the end, and the rest inf."""
    if may_stop:
        stopped, before = end.status != Status.RUNNING, ts < earlier_than(end.t)
        slot, missed = stopped & (jnp.arange(len(ts)) == jnp.sum(before)), stopped & ~before

        def filled(values: Array, last: Array) -> Array:
            shape = (-1, *[1] * last.ndim)
            values = jnp.where(missed.reshape(shape), jnp.inf, values)
            return jnp.where(slot.reshape(shape), last[None], values)

        ts, us = jax.tree.map(filled, (ts, us), (end.t, end.u))

    fields, structure = jax.tree.flatten(us)
    times, masses = ts.reshape(-1, *[1] * len(grid.shape)), []
    for k, (tail, start) in enumerate(zip(tails, jax.tree.leaves(u0), strict=True)):
        if tail is not None:  # the steps began with empty ends
            is_emptied = (times == 0) & grid.outside.outermost()[None]
            fields[k] = jnp.where(is_emptied, start[None], fields[k])
        # An infinite value must not turn the derivative in the weights into NaN.
        reached = jnp.where(jnp.isfinite(times), fields[k], 0.0)
        found = jax.vmap(functools.partial(mass_and_doubt, grid, tail))(ts, reached)[0]
        masses.append(jnp.where(jnp.isfinite(ts), found, jnp.inf))
    return ts, *(jax.tree.unflatten(structure, x) for x in (fields, masses))
