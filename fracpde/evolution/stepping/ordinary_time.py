"""What depends on the kind of derivative in time, for the ordinary one. history.py has Caputo's."""

import dataclasses
from typing import ClassVar

import diffrax
import jax
from jaxtyping import PyTree

from ..._core.systems import operator_list
from ..._core.types import Numbers
from ...operators.base.compatibility import joint_properties
from ...solvers.base import innermost, with_loop
from ...solvers.bdf import BDF
from ...solvers.etdrk4 import ETDRK4
from ...solvers.memory import Memory
from ...solvers.rosenbrock import Rosenbrock
from ..posing.problem import EvolutionProblem
from .exact import Propagator
from .settings import Settings, stiff_solver


@dataclasses.dataclass(frozen=True)
class OrdinaryTime:
    """u_t. A snapshot is the whole state of a run."""

    problem: EvolutionProblem
    #: Whether a run can go on from u alone, on another grid or with another solver.
    is_local: ClassVar[bool] = True

    def default_solver(self, needs_steps: bool) -> diffrax.AbstractSolver | None:
        """That which is safe for any stiffness, or `None` for the exact propagator.

        choice.py looks for a cheaper one.
        """
        problem = self.problem
        operators = [op for op in operator_list(problem.op) if op is not None]
        is_complex = any(u.dtype.kind == "c" for u in jax.tree.leaves(problem.u0))
        if joint_properties(problem.op).is_diagonal:
            if problem.source is None and not needs_steps:
                return None
            # Without a source ETDRK4 has no error to control, so its steps would not fit an event.
            if problem.source is not None or is_complex:
                return ETDRK4()
        if isinstance(stiff := stiff_solver(problem), Rosenbrock):
            return stiff
        # RKC is stable only near the real axis, and drifts and waves lie along the imaginary one.
        terms = [term._properties for op in operators for _, term in op._terms()]
        others = [term for term in terms if not (term.has_symbol or term.is_diagonal)]
        only_transport_left = all(term.has_drift and not term.diffuses for term in others)
        whole = joint_properties(problem.op)
        if len(others) < len(terms):
            transports = only_transport_left and (whole.has_drift or whole.is_skewed)
            return ETDRK4() if transports or is_complex else stiff
        return (
            diffrax.Tsit5() if only_transport_left or whole.is_complex or whole.is_skewed else stiff
        )

    def wants_jacobians(self, solver: diffrax.AbstractSolver | None) -> bool:
        """Whether each step of `solver` asks the operators for their dense Jacobians."""
        return isinstance(innermost(solver), BDF | Rosenbrock)

    def completed(self, settings: Settings, ts: Numbers, regrid: bool) -> Settings:
        """`settings` with whatever it needs for these output times, or a refusal."""
        return settings

    def propagator(self, exponential: Propagator) -> Propagator:
        """The exact solution of a linear problem without a source."""
        return exponential

    def solver(
        self, settings: Settings, memory: Memory | None, poles: Numbers | None
    ) -> diffrax.AbstractSolver:
        """That which takes the steps, from a `memory`, for a source that may have these `poles`."""
        return with_loop(settings.solver, "lax")

    def memory(self, settings: Settings, t: Numbers, solver_state: PyTree) -> Memory | None:
        """What a run needs beside u, to go on from the end of a segment."""
        return None
