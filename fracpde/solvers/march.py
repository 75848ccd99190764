"""Solving one interval at a time, on the host, to regrid or to save in between."""

import collections
import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from tqdm.auto import tqdm

from .checkpoint import Checkpoint
from .diagnosis import SolverError, check_run
from .plan import Plan, on_grid
from .problem import EvolutionProblem, assemble_term
from .regrid import HasSpread, enlarge
from .run import Run, run
from .solution import Snapshot, Solution, make_solution

_MAX_VOLUME = 1e290


def march(
    problem: EvolutionProblem,
    plan: Plan,
    ts: Array,
    *,
    mesh: Mesh | None,
    regrid: bool,
    checkpoint: Checkpoint | None,
    progress: bool,
) -> Solution:
    """Integrate from each output time to the next, starting from the checkpoint if there is one."""
    solution = checkpoint.resume(np.asarray(ts)) if checkpoint else None
    snapshots = list(solution) if solution else []
    counts = collections.Counter({"num_regrids": 0, "stopped_by_event": False, "success": True})
    if solution:
        counts = collections.Counter({k: v for k, v in solution.stats.items() if k != "solver"})
    start = snapshots[-1] if snapshots else Snapshot(jnp.zeros(()), problem.u0, problem.op.grid)
    marcher = _Marcher(problem, plan, start, counts, mesh, regrid)

    def collect() -> Solution:
        columns = zip(*((s.t, s.u, s.grid.L) for s in snapshots), strict=True)
        times, us, scales = (jnp.asarray(np.stack(column)) for column in columns)
        return make_solution(problem.op, times, us, scales, counts, plan.name)

    with tqdm(
        total=float(ts[-1]),
        initial=float(start.t),
        disable=not progress,
        bar_format="{l_bar}{bar}| t = {n:.4g} [{elapsed}]",
    ) as bar:
        for target in np.asarray(ts)[len(snapshots) :]:
            while counts["success"] and not counts["stopped_by_event"]:
                arrived = marcher.advance(target)
                bar.update(float(marcher.now.t) - bar.n)
                if arrived:
                    snapshots.append(marcher.now)
                    if checkpoint and counts["success"]:
                        checkpoint.save(collect())
                    break
    return collect()


class _Marcher:
    """The present state, and the term assembled on its grid."""

    def __init__(
        self,
        problem: EvolutionProblem,
        plan: Plan,
        start: Snapshot,
        counts: collections.Counter,
        mesh: Mesh | None,
        regrid: bool,
    ):
        self.problem, self.plan, self.mesh = problem, plan, mesh
        self.now, self.counts = start, counts
        self.term: diffrax.ODETerm | None = None
        self.has_spread = HasSpread(problem.op.grid, problem.u0) if regrid else None
        if self.has_spread is not None and plan.solver is not None:
            event = _joined(self.has_spread, plan.options.get("event"))
            self.plan = dataclasses.replace(plan, options=plan.options | {"event": event})

    def advance(self, target: float) -> bool:
        """Integrate towards `target`. False means a pause for a larger grid."""
        if self.has_spread is not None and self.has_spread(self.now.t, self.now.u, None):
            self._enlarge()
        if self.term is None:
            problem = eqx.tree_at(lambda x: x.op.grid, self.problem, self.now.grid)
            self.term = assemble_term(problem, self.mesh)
            self.plan = on_grid(self.plan, self.now.grid)
        result = check_run(self.problem, self.plan, self._run(target))
        self.counts.update({name: int(count) for name, count in result.counts.items()})
        self.counts["success"] = bool(result.success)
        user_events = result.event_mask
        if self.has_spread is not None and user_events is not None:
            user_events = user_events[:-1]
        self.counts["stopped_by_event"] = any(map(bool, jax.tree.leaves(user_events)))
        t, u = (jnp.asarray(np.asarray(x)) for x in (result.t, result.u))
        self.now = Snapshot(t, u, self.now.grid)
        return bool(t >= target or self.counts["stopped_by_event"] or not self.counts["success"])

    def _run(self, target: float) -> Run:
        assert self.term is not None
        t, u = self.now.t, self.now.u
        result = run(self.term, self.plan, u, t, jnp.array([target]))
        if self.plan.solver is None and self.has_spread is not None:
            # The exact propagator has no steps to stop at, so the interval is halved instead.
            while self.has_spread(result.t, result.u, None):
                shorter = run(self.term, self.plan, u, t, (t + result.ts) / 2)
                if not self.has_spread(shorter.t, shorter.u, None) or shorter.t == result.t:
                    break
                result = shorter
        return result

    def _enlarge(self) -> None:
        op, grid = self.problem.op, self.now.grid
        if not jnp.max(grid.weights) * 20.0**grid.dim < _MAX_VOLUME:
            raise SolverError(
                f"By t = {float(self.now.t):.6g} the solution has spread to L = {grid.L}, where "
                "volumes overflow. Stop earlier, or lower `r_max`."
            )
        grid, u = enlarge(grid, self.now.u, float(op.s * getattr(op, "p", 2.0)))
        self.now, self.term = Snapshot(self.now.t, u, grid), None
        self.counts["num_regrids"] += 1


def _joined(has_spread: HasSpread, event: Any) -> diffrax.Event:
    """The user's event, if any, and then the one for regridding."""
    if event is None:
        return diffrax.Event((has_spread,))
    return diffrax.Event((event.cond_fn, has_spread), event.root_finder, (event.direction, None))
