"""Following a solution that outruns the user's grid, and reading it off at the user's nodes.

A run starts on the grid that it was given. If the solution has spread, and the check of resolution
would say that it has outrun that grid, the run starts again from u0 with regridding. The snapshots
that it has already kept stay as they are.
"""

import functools

import jax
import numpy as np

from ..._core.types import Fields
from ...operators.base.compatibility import joint_properties
from ...spaces.monitor import limits
from ...spaces.monitor.measures import Inspection
from ..stepping.integration import SolveRequest
from ..stepping.regrid import HasSpread, regrid_refusal


class OutrunWatch:
    """It is shown the solution on the user's grid, and says when to follow it instead."""

    def __init__(self, request: SolveRequest, end: float):
        self.request, self.end = request, end
        self.has_spread = HasSpread(request.problem.grid, request.problem.u0)

    def calls_for_regridding(self, u: Fields) -> bool:
        """Whether `u` has outrun the grid, in a problem that allows a larger one.

        All fields must have spread, since a larger grid would lose one that has stayed narrow.
        """
        fields = [field for field in jax.tree.leaves(u) if field.any()]
        have_spread = all(map(self.has_spread, fields))
        return have_spread and any(map(self._has_outrun, fields)) and self._is_allowed

    def _has_outrun(self, u: np.ndarray) -> bool:
        problem = self.request.problem
        view = Inspection(problem.grid, u)
        if view.edge(0.0, feeds_back=problem.source is not None).share > limits.RESULT:
            return True
        limit = limits.WITH_CUSPS if joint_properties(problem.op).has_cusps else limits.RESULT
        return (rough := view.roughness()).share > limit and rough.is_far_out(problem.grid)

    @functools.cached_property
    def _is_allowed(self) -> bool:
        return may_regrid(self.request, self.end)


def may_regrid(request: SolveRequest, end: float) -> bool:
    """Whether `regrid=True` would be accepted for a run up to the time `end`."""
    problem, settings = request.problem, request.settings
    if not request.time.is_local or settings.has_fixed_times:
        return False
    return not regrid_refusal(problem, end, settings.event)
