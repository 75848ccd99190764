"""The snapshots of a solve, as they gather on the host."""

import math
from typing import Any

import jax
import numpy as np

from ..._core.arrays import float_dtype, on_host
from ..._core.memory import require_memory
from ..._core.types import Fields
from ...io.run import COUNTS, Followed, Run
from ...solvers.memory import Memory
from ...spaces.base.space import AbstractSpace
from ..posing.escape import mass_and_doubt, tails_of
from ..posing.problem import EvolutionProblem
from ..stepping.regrid import AtOwnNodes
from ..stepping.stepper import Position, Status

_ALIGNMENT = 64  # bytes. JAX takes over an array so aligned without a copy.


NO_COUNTS: dict[str, Any] = dict.fromkeys(COUNTS, 0) | {"success": True, "stopped_by_event": False}


def counts_after(counts: dict[str, Any], end: Position) -> dict[str, Any]:
    """The statistics of a run, after one more segment of the run that came to this `end`."""
    return counts | {
        "num_steps": counts["num_steps"] + end.steps,
        "num_accepted_steps": counts["num_accepted_steps"] + end.accepted,
        "num_rejected_steps": counts["num_rejected_steps"] + end.steps - end.accepted,
        "success": end.status < Status.STEP_LIMIT,
        "stopped_by_event": end.status == Status.EVENT,
    }


def check_output_size(problem: EvolutionProblem, count: int) -> None:
    """Refuse more snapshots than the machine can hold."""
    each = sum(u.size * u.dtype.itemsize for u in jax.tree.leaves(problem.u0))
    require_memory(
        count * each,
        f"A solution with {count} snapshots on {problem.grid.shape} nodes",
        "Ask for fewer times in `ts`: the steps do not depend on them.",
    )


def _allocate(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


class Snapshots:
    """Room for a snapshot at each of `ts`, filled from the start."""

    def __init__(self, problem: EvolutionProblem, ts: np.ndarray, solver: str):
        self.problem, self.wanted, self.solver, self.length = problem, ts, solver, 0
        fields, self.structure = jax.tree.flatten(problem.u0)
        self.ts = np.empty_like(ts)
        self.us = [_allocate((len(ts), *u.shape), u.dtype) for u in fields]
        self.mass = [np.empty(len(ts), u.dtype) for u in fields]
        self.scales = np.empty((len(ts), *problem.grid.L.shape), float_dtype())
        self.resolution = np.empty(len(ts), float_dtype())
        self.counts = dict(NO_COUNTS)
        self.memory: Memory | None = None
        self.followed: Followed | None = None
        self.tails = on_host(tails_of(problem.op))

    def __len__(self) -> int:
        return self.length

    @property
    def remaining(self) -> np.ndarray:
        """The times that are still to be reached."""
        return self.wanted[self.length :]

    @property
    def is_finished(self) -> bool:
        ended = self.counts["stopped_by_event"] or not self.counts["success"]
        return ended or not len(self.remaining)

    def last(self) -> tuple[Any, Any, AbstractSpace]:
        """The time, the state and the grid from which to go on."""
        if self.followed is not None:
            return self.followed.t, self.followed.u, self.problem.grid.with_scale(self.followed.L)
        return self.snapshot(self.length - 1) if self.length else self.start()

    def start(self) -> tuple[Any, Any, AbstractSpace]:
        """Those at t = 0."""
        return 0.0, on_host(self.problem.u0), self.problem.grid

    def snapshot(self, k: int) -> tuple[Any, Any, AbstractSpace]:
        """The time, the state and the grid of one that has been kept."""
        u = jax.tree.unflatten(self.structure, [us[k] for us in self.us])
        return self.ts[k], u, self.problem.grid.with_scale(self.scales[k])

    def append(
        self, t: float, u: Fields, grid: AbstractSpace, resolution: float, is_followed: bool
    ) -> None:
        """Keep one more snapshot. If it `is_followed`, that is its values at the user's nodes."""
        k, fields = self.length, jax.tree.leaves(u)
        with np.errstate(over="ignore", invalid="ignore"):
            for mass, tail, field in zip(self.mass, self.tails, fields, strict=True):
                mass[k] = mass_and_doubt(grid, tail, t, field)[0]
        self.followed = Followed(t, u, on_host(grid.L)) if is_followed else None
        if is_followed:
            u, grid = on_host(AtOwnNodes(self.problem.grid, grid)(u)), self.problem.grid
        self.ts[k], self.scales[k], self.resolution[k] = t, grid.L, resolution
        for us, field in zip(self.us, jax.tree.leaves(u), strict=True):
            us[k] = field
        self.length += 1

    def resume(self, run: Run | None) -> None:
        """Take over what a checkpoint holds."""
        if run is None:
            return
        self.length, self.counts, self.solver = len(run.ts), dict(run.counts), run.solver
        self.memory, self.followed = run.memory, run.followed
        own, saved = (jax.tree.leaves(x.columns()) for x in (self.as_run(), run))
        for column, values in zip(own, saved, strict=True):
            column[:] = values

    def as_run(self) -> Run:
        """What has been kept so far, without a copy."""
        us, mass = (jax.tree.unflatten(self.structure, x) for x in (self.us, self.mass))
        run = Run(
            ts=self.ts,
            us=us,
            mass=mass,
            scales=self.scales,
            resolution=self.resolution,
            op=self.problem.op,
            time_order=self.problem.time_order,
            counts=dict(self.counts),
            solver=self.solver,
            memory=self.memory,
            followed=self.followed,
        )
        return run.part(slice(self.length))
