"""What Newton's method and the modes about a state must know of a problem, beside its equation."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import float_dtype
from .._core.compilation import compiled
from .._core.memory import require_memory
from .._core.module import Module
from .._core.systems import operator_list
from .._core.types import Fields
from ..evolution.posing.probes import Functions, is_tied_to_a_place
from ..evolution.posing.problem import EvolutionProblem, assemble_term
from ..operators.base.compatibility import field_properties, joint_properties
from ..solvers.term import Equation
from ..spaces.base.preconditioner import AbstractPreconditioner
from ..spaces.base.space import is_small
from .balance import Balance
from .shifts import Shifts

_pinned = compiled(Balance.pinned)


class Setting(Module):
    """How its linear systems are solved, and which of its modes may be neutral."""

    #: One for each field, if the derivative is not dense.
    preconditioners: list[AbstractPreconditioner] | None
    #: For each field, whether mass leaves through a boundary.
    leaks: tuple[bool, ...] = eqx.field(static=True)
    shifts: Shifts | None

    @classmethod
    def of(
        cls, problem: EvolutionProblem, is_dense: bool, is_tied: bool, solves: bool = True
    ) -> Self:
        """It `is_tied` if anything in the equation may differ from one place to another.

        Unless it `solves`, it serves only to find the neutral modes.
        """
        grid, operators = problem.grid, operator_list(problem.op)
        if is_dense:
            unknowns = len(operators) * grid.size
            require_memory(
                8 * 6 * unknowns**2, f"A steady state with {unknowns} unknowns", "Lower N."
            )
        orders = (None if op is None else op.tail_order for op in operators)
        return cls(
            preconditioners=None
            if is_dense or not solves
            else [grid.preconditioner(x) for x in orders],
            leaks=tuple(known.loses_mass for known in field_properties(problem.op)),
            shifts=Shifts.of(grid, is_tied),
        )

    def pinned(self, equation: Equation, u: Fields) -> Balance:
        """The equation, with its neutral modes held as they are in `u`."""
        return _pinned(equation, u, self.preconditioners, self.leaks, self.shifts)


def steady_equation(problem: EvolutionProblem, functions: Functions, is_dense: bool) -> Equation:
    """The problem's equation, for a search and not for an evolution."""
    source, args, rtol = functions.source, functions.args, np.asarray(1e-6, float_dtype())
    term = assemble_term(problem, problem.grid, source, args, rtol, None, is_dense, evolves=False)
    return term.vector_field


def is_tied_anywhere(problem: EvolutionProblem, functions: Functions) -> bool:
    """Whether its operators or its source differ from one place to another."""
    return not joint_properties(problem.op).is_uniform or is_tied_to_a_place(problem, functions)


def checked_real(name: str, problem: object) -> EvolutionProblem:
    """`problem`, provided that it is a real one. `name` is the caller's."""
    if not isinstance(problem, EvolutionProblem):
        raise TypeError(
            f"`problem` must be an `EvolutionProblem(op, guess, source)`; received {type(problem)}."
        )
    if any(map(jnp.iscomplexobj, jax.tree.leaves(problem.u0))):
        raise TypeError(
            f"`{name}` needs a real problem. For a standing wave exp(iωt) Q, solve for Q, with -ωQ "
            "in the source."
        )
    return problem


def has_a_matrix(problem: EvolutionProblem) -> bool:
    """Whether its derivative is formed."""
    return is_small(problem.grid, joint_properties(problem.op), len(operator_list(problem.op)))


def varies_in_time(problem: EvolutionProblem, functions: Functions) -> bool:
    """Whether its operators or its source do."""
    reads_time = functions.source is not None and functions.source.reads_time
    return reads_time or joint_properties(problem.op).varies
