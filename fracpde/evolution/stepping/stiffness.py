"""An estimate of ∫ρ dt over a run, and the slowing of the few nodes that would dominate it."""

from typing import NamedTuple

import jax
import numpy as np

from ..._core.arrays import magnitude, namespace, on_host
from ..._core.systems import operator_list
from ..._core.types import Number, Numbers
from ...solvers.term import MassScaling
from ..posing.probes import source_rate
from ..posing.problem import EvolutionProblem
from .integration import SolveRequest

#: Nodes by a boundary are fully slowed from this ∫ρ dt on, provided that `rtol` is this loose.
_SLOWED_FROM, _LOOSE = 20.0, 1e-5
#: They are left alone unless the source is so many times slower than the operator.
_SLOWER_SOURCE = 100


class Stiffness(NamedTuple):
    """∫ρ dt over the run, for the spectral radius ρ of the derivative of the right-hand side."""

    of_operators: Number
    #: That of the whole equation, with the `mass_scaling` if there is one.
    once_slowed: Number
    mass_scaling: MassScaling | None


def has_fast_nodes(problem: EvolutionProblem) -> bool:
    """Whether some nodes relax far faster than all others, for lying by a boundary."""
    return any(op._boundary_rates() is not None for op in filter(None, operator_list(problem.op)))


def stiffness_of(request: SolveRequest, ts: Numbers) -> Stiffness:
    """The estimate, from u0."""
    problem, source, duration = request.problem, request.functions.source, ts[-1]
    each, factors = [0 * duration], []
    for op, u in zip(operator_list(problem.op), jax.tree.leaves(on_host(problem.u0)), strict=True):
        if op is not None:
            terms = op._terms()
            each.append(
                sum(
                    abs(1 if c is None else on_host(c)) * x._stiffness(u, duration)
                    for c, x in terms
                )
            )
            factors += [x for x in [op._boundary_rates()] if x is not None]
    of_source, _ = stiffness_of_source(request, duration)
    xp = namespace(each, factors, of_source, request.settings.rtol)
    own = xp.array(each).max()
    raised = own * xp.array([x.max() for x in factors] or [1.0]).max()
    reads_time = source is not None and source.may_read_time
    if not factors or len(jax.tree.leaves(problem.u0)) > 1 or reads_time:
        return Stiffness(raised, raised + of_source, None)
    is_slowed = (
        (request.settings.rtol >= _LOOSE) & (_SLOWER_SOURCE * of_source < own) & (own < np.inf)
    )
    pace = xp.where(is_slowed, own / (_SLOWED_FROM * duration), 0.0)
    return Stiffness(
        raised, xp.where(is_slowed, own, raised) + of_source, MassScaling(factors[0], pace)
    )


def stiffness_of_source(request: SolveRequest, duration: Numbers) -> tuple[Numbers, Numbers]:
    """Its ∫ρ dt, and whether its fastest mode lies along the real axis."""
    (source, args, _), size, real_part = request.functions, 0 * duration, 0 * duration
    if source is not None and source.reads_state and not source.calls_back:
        size, real_part = on_host(source_rate(source, args, 0 * duration, request.problem.u0))
    return size * duration, magnitude(real_part) > size / 2
