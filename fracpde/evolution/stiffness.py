"""Noticing that a stiff source holds back the default solver, which treats it explicitly."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._fields import operator_list
from ..solvers.etdrk4 import ETDRK4
from ..solvers.rkc import RKC
from .integration import Job
from .probe import source_rate
from .settings import stiff_solver, unknowns

_STEPS_BETWEEN_LOOKS = 48
_STEPS_WORTH_SAVING = 1500  # about the time that it takes to compile another solver


class StiffnessWatch:
    """It is told how the steps go, and offers a stiff solver once that would pay."""

    def __init__(self, job: Job, t: float, end: float):
        settings, problem = job.settings, job.problem
        self.job, self.end, self.t, self.steps = job, end, t, 0
        self.stiff = stiff_solver(problem)
        waves = any(op is not None and op.is_complex() for op in operator_list(problem.op))
        self.is_on = (
            settings.is_default_solver
            and isinstance(settings.solver, ETDRK4)
            and settings.is_adaptive
            and problem.source is not None
            and not (waves and isinstance(self.stiff, RKC))
        )

    def better_job(self, t: float, u: Any, steps: int) -> Job | None:
        """The job with a stiff solver if, after so many `steps` in all, it is time for that."""
        if not self.is_on or steps < self.steps + _STEPS_BETWEEN_LOOKS or t >= self.end:
            return None
        step, self.t, self.steps = (t - self.t) / (steps - self.steps), t, steps
        worth = max(_STEPS_WORTH_SAVING, 2 * min(unknowns(self.job.problem), 4000))
        if (self.end - t) < worth * step:
            return None
        if not step * source_rate(self.job.problem, t, jax.tree.map(np.asarray, u)) < -0.15:
            return None
        self.is_on = False
        return self.job._replace(settings=dataclasses.replace(self.job.settings, solver=self.stiff))
