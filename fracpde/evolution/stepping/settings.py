"""How a problem is to be integrated."""

from typing import Any

import diffrax
import jax
from jax import Array

from ..._core.module import Module
from ...linalg import policy
from ...solvers.base import AbstractStiffIntegrator
from ...solvers.rkc import RKC
from ...solvers.rosenbrock import Rosenbrock
from ...solvers.term import MassScaling
from ..posing.problem import EvolutionProblem


class Settings(Module):
    """How to integrate. Without a `solver`, the exact propagator is used.

    The steps are even if there is a `dt`, the user's if there is a `controller`, and otherwise
    relative to the size of u.
    """

    solver: diffrax.AbstractSolver | None
    is_default_solver: bool
    controller: Any
    dt: Array | None
    dt0: Array | None
    rtol: Any
    atols: tuple[Any, ...]
    root_atol: Any  # for the root finders of implicit solvers, and for events
    max_steps: int
    adjoint: diffrax.AbstractAdjoint
    is_default_adjoint: bool
    event: diffrax.Event | None
    meter: diffrax.AbstractProgressMeter | None
    throw: bool
    #: A default hands over to its `fallback` if it fails, or has used up its `patience`, which is
    #: a number of steps. Under `jit` and `vmap` it cannot.
    fallback: "Settings | None" = None
    patience: int | None = None
    mass_scaling: MassScaling | None = None
    #: Whether the exact propagator goes by shift and invert. It then has no derivatives.
    by_shift_and_invert: bool = False
    memory_rates: Any = None  # for an order in time below 1

    def steps_allowed(self) -> int:
        """`max_steps`, or fewer."""
        return self.max_steps if self.patience is None else min(self.patience, self.max_steps)

    def resumed_with(self, name: str) -> "Settings":
        """Those of a run that is resumed, and has come so far with the solver of this name."""
        later = self.fallback and self.fallback.resumed_with(name)
        return later if later and later.name == name != self.name else self

    @property
    def name(self) -> str:
        return "exact" if self.solver is None else type(self.solver).__name__

    @property
    def places_steps(self) -> bool:
        """Whether the user's controller has been told of times at which to end a step."""
        return isinstance(self.controller, diffrax.ClipStepSizeController | diffrax.StepTo)

    @property
    def has_fixed_times(self) -> bool:
        """Whether the user has given the end of every step, so that a run cannot start afresh."""
        return isinstance(self.controller, diffrax.StepTo)

    @property
    def is_adaptive(self) -> bool:
        if self.controller is None:
            return self.solver is not None and self.dt is None
        return isinstance(self.controller, diffrax.AbstractAdaptiveStepSizeController)


def stiff_solver(problem: EvolutionProblem) -> AbstractStiffIntegrator:
    """`Rosenbrock` where a factorisation pays, and `RKC` on larger grids."""
    is_small = policy.FOR_EACH_STEP.allows(unknowns(problem), problem.grid.axis_count == 1)
    return Rosenbrock() if is_small else RKC()


def unknowns(problem: EvolutionProblem) -> int:
    """The real numbers in a state."""
    return sum(u.size * (1 + (u.dtype.kind == "c")) for u in jax.tree.leaves(problem.u0))
