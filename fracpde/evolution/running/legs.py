"""Operators that only switch in time, held fixed from each switch to the next.

Data outside a domain would otherwise be sampled anew at every evaluation, which costs a hundred
times as much as the evaluation itself.
"""

import operator

import equinox as eqx
import numpy as np

from ..._core.systems import map_operators
from ..._core.types import Numbers
from ..._core.warnings import unchecked
from ...operators.base.compatibility import all_simple_parts
from ...operators.time_dependent import TimeDependent
from ...solvers.term import EvolutionTerm
from ...spaces.base.space import AbstractSpace
from ..stepping.integration import SolveRequest

#: More may be only the samples of a still faster oscillation, which the steps must then find.
_MOST_SWITCHES = 255


def runs_in_legs(request: SolveRequest, switches: Numbers | None) -> bool:
    """Whether the operators are constant between the `switches`, and dear to evaluate in time."""
    varying = [x for x in all_simple_parts(request.problem.op) if isinstance(x, TimeDependent)]
    return (
        switches is not None
        and 0 < len(switches) <= _MOST_SWITCHES
        and request.time.is_local
        and request.settings.controller is None
        and any(x._properties.has_exterior for x in varying)
        and all(x._is_piecewise_constant() for x in varying)
    )


def leg(
    request: SolveRequest, grid: AbstractSpace, t: float, end: float
) -> tuple[EvolutionTerm, float]:
    """The term from `t` on, and the time up to which it holds, which is at most `end`."""
    stops = np.asarray(request.problem.breakpoints)
    until = stops[stops > t].min(initial=end)
    with unchecked():
        op = map_operators(operator.methodcaller("at", (t + until) / 2), request.problem.op)
        held = eqx.tree_at(lambda x: x.op, request.problem, op)
        return request._replace(problem=held).term(grid), until
