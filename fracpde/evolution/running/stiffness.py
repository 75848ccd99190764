"""Noticing that a stiff source holds back the default solver, which treats it explicitly."""

import dataclasses

import numpy as np

from ..._core.arrays import float_dtype
from ..._core.types import Fields
from ...operators.base.compatibility import joint_properties
from ...solvers.etdrk4 import ETDRK4
from ...solvers.rkc import RKC
from ..posing.probes import source_rate
from ..stepping.integration import SolveRequest
from ..stepping.settings import stiff_solver, unknowns

_STEPS_BETWEEN_LOOKS = 48
_STIFF_DECAY = 0.15  # of the source's fastest mode in one step, from which it limits the steps
_STEPS_WORTH_SAVING = 1500  # about the time that it takes to compile another solver
#: Beyond which a step of the stiff solver grows no dearer beside one of ETDRK4.
_MOST_UNKNOWNS = 4000


class StiffnessWatch:
    """It is told how the steps of one segment go, and offers a stiff solver if that pays.

    It starts from `t` and the count of `steps` so far. A checkpoint holds both, so a resumed run
    changes over exactly where an unbroken one does.
    """

    def __init__(self, request: SolveRequest, t: float, steps: int, end: float):
        self.request, self.t, self.steps, self.end = request, t, steps, end
        self.stiff_request = with_stiff_solver(request)

    def better_request(self, t: float, u: Fields, steps: int) -> SolveRequest | None:
        """The request with a stiff solver if, after so many `steps` in all, it is time for that."""
        is_due = steps // _STEPS_BETWEEN_LOOKS > self.steps // _STEPS_BETWEEN_LOOKS
        if self.stiff_request is None or not is_due or t >= self.end:
            return None
        step, self.t, self.steps = (t - self.t) / (steps - self.steps), t, steps
        worth = max(_STEPS_WORTH_SAVING, 2 * min(unknowns(self.request.problem), _MOST_UNKNOWNS))
        if (self.end - t) < worth * step:
            return None
        source, args, _ = self.request.functions
        assert source is not None
        rate = float(source_rate(source, args, np.asarray(t, float_dtype()), u)[1])
        return self.stiff_request if -rate * step > _STIFF_DECAY else None


def with_stiff_solver(request: SolveRequest) -> SolveRequest | None:
    """The request that this one may change over to, if its solver is the default for a source."""
    settings, problem = request.settings, request.problem
    is_default = settings.is_default_solver and isinstance(settings.solver, ETDRK4)
    if not (is_default and settings.is_adaptive and problem.source is not None):
        return None
    stiff = stiff_solver(problem)
    properties = joint_properties(problem.op)
    if (properties.is_complex or properties.is_skewed) and isinstance(stiff, RKC):
        return None
    return request._replace(settings=dataclasses.replace(settings, solver=stiff))
