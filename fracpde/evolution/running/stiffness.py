"""Noticing that a stiff source holds back the default solver, which treats it explicitly."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...operators.protocol import joint_properties
from ...solvers.etdrk4 import ETDRK4
from ...solvers.rkc import RKC
from ..posing.probes import source_rate
from ..stepping.integration import Job
from ..stepping.settings import stiff_solver, unknowns

_STEPS_BETWEEN_LOOKS = 48
_STIFF_DECAY = 0.15  # of the source's fastest mode in one step, from which it limits the steps
_STEPS_WORTH_SAVING = 1500  # about the time that it takes to compile another solver


class StiffnessWatch:
    """It is told how the steps of one stretch of time go, and offers a stiff solver if that pays.

    It starts from `t` and the count of `steps` so far. A checkpoint holds both, so a resumed run
    changes over exactly where an unbroken one does.
    """

    def __init__(self, job: Job, t: float, steps: int, end: float):
        self.job, self.t, self.steps, self.end = job, t, steps, end
        self.stiff_job = with_stiff_solver(job)

    def better_job(self, t: float, u: Any, steps: int) -> Job | None:
        """The job with a stiff solver if, after so many `steps` in all, it is time for that."""
        is_due = steps // _STEPS_BETWEEN_LOOKS > self.steps // _STEPS_BETWEEN_LOOKS
        if self.stiff_job is None or not is_due or t >= self.end:
            return None
        step, self.t, self.steps = (t - self.t) / (steps - self.steps), t, steps
        worth = max(_STEPS_WORTH_SAVING, 2 * min(unknowns(self.job.problem), 4000))
        if (self.end - t) < worth * step:
            return None
        rate = source_rate(self.job.problem, t, jax.tree.map(np.asarray, u))
        return self.stiff_job if -rate * step > _STIFF_DECAY else None


def with_stiff_solver(job: Job) -> Job | None:
    """The job that this one may change over to, if its solver is the default for a source."""
    settings, problem = job.settings, job.problem
    is_default = settings.is_default_solver and isinstance(settings.solver, ETDRK4)
    if not (is_default and settings.is_adaptive and problem.source is not None):
        return None
    stiff = stiff_solver(problem)
    properties = joint_properties(problem.op)
    if (properties.is_complex or properties.is_skewed) and isinstance(stiff, RKC):
        return None
    return job._replace(settings=dataclasses.replace(settings, solver=stiff))
