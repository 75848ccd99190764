"""Caputo's derivative in time: its refusals, its solver, its propagator and its saved state."""

import dataclasses
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._core.arrays import is_traced, namespace, on_device, on_host, stop_gradient
from ..._core.memory import require_memory
from ..._core.systems import operator_list
from ..._core.types import Fields, Numbers
from ...linalg import policy
from ...operators.base import mittag_leffler
from ...operators.base.compatibility import all_simple_parts, joint_properties
from ...operators.integral import AbstractIntegralOperator
from ...solvers import caputo, rosenbrock
from ...solvers.memory import Exponentials, Memory, exponentials, lattice_of_rates
from ...spaces.base.space import is_small
from ..posing.problem import EvolutionProblem
from .exact import Propagator
from .ordinary_time import OrdinaryTime
from .settings import Settings, unknowns
from .stepper import Position, State, Status, WhileLoop

#: Without an eigenbasis each output costs a dozen resolvents. Beyond so many, steps are cheaper.
_MOST_OUTPUTS = 32
_ROUNDED_AGE = 1e-6  # as a share of the time of a jump
_ROUNDING = 1e-12  # of a symbol, as a share of its largest value


class CaputoTime(OrdinaryTime):
    """D_t^α u, which remembers all of the past."""

    is_local: ClassVar[bool] = False

    def default_solver(self, needs_steps: bool) -> diffrax.AbstractSolver:
        return rosenbrock.Rosenbrock()

    def wants_jacobians(self, solver: diffrax.AbstractSolver | None) -> bool:
        return super().wants_jacobians(solver) and _is_dense(self.problem)

    def completed(self, settings: Settings, ts: Numbers, regrid: bool) -> Settings:
        if type(settings.solver) is not rosenbrock.Rosenbrock:
            raise TypeError(
                f"`{settings.name}` cannot step a problem with `time_order` below 1. Leave "
                "`solver` out, or pass `Rosenbrock()`."
            )
        if regrid:
            raise ValueError(
                "`regrid=True` cannot move the memory of a problem with `time_order` below 1. "
                "Leave it out, and choose L for the whole run."
            )
        ts, jumps = on_host(stop_gradient((ts, self.problem.breakpoints)))
        xp = namespace(ts, jumps)
        starts = xp.zeros(1) if jumps is None else xp.append(jumps, 0.0)
        longest, ages = xp.where(ts[-1] > 0, ts[-1], 1.0), ts[:, None] - starts[None]
        # After a jump, a shorter time than this is only rounding.
        is_seen = ages > _ROUNDED_AGE * starts[None]
        shortest = xp.where(is_seen, ages, longest).min()
        rates = lattice_of_rates(settings.rtol, shortest, longest)
        size = unknowns(self.problem)
        job = f"A memory of {len(rates) + 2} exponentials for {size} unknowns"
        require_memory(
            8 * caputo.COPIES * (len(rates) + 2) * size, job, "Lower N, or loosen `rtol`."
        )
        return dataclasses.replace(settings, memory_rates=rates)

    def propagator(self, exponential: Propagator) -> Propagator:
        return MittagLeffler.of(self.problem, exponential)

    def solver(
        self, settings: Settings, memory: Memory | None, poles: Numbers | None
    ) -> diffrax.AbstractSolver:
        problem, given = self.problem, settings.solver
        assert isinstance(given, rosenbrock.Rosenbrock)
        found, values = _exponentials(problem, settings), None
        if memory is not None:
            values = on_device(
                memory.at_rates(np.asarray(caputo.for_each_unknown(found, problem.u0).rates))
            )
        preconditioners = None if _is_dense(problem) else stop_gradient(_preconditioners(problem))
        return caputo.RosenbrockWithMemory(given.smoothing, found, values, preconditioners, poles)

    def memory(self, settings: Settings, t: Numbers, solver_state: PyTree) -> Memory | None:
        if settings.solver is None:  # Mittag-Leffler's function goes from t = 0
            return None
        rates = caputo.for_each_unknown(
            _exponentials(self.problem, settings), self.problem.u0
        ).rates
        return Memory(t, rates, np.asarray(solver_state))


def time_of(problem: EvolutionProblem) -> OrdinaryTime:
    """The kind of its derivative in time."""
    return OrdinaryTime(problem) if problem.orders is None else CaputoTime(problem)


def _is_dense(problem: EvolutionProblem) -> bool:
    """Whether its steps factorise a matrix. A drift is no reason to, since the steps are short."""
    fields, known = jax.tree.leaves(problem.u0), joint_properties(problem.op)
    small = is_small(
        problem.grid, known.but(needs_factorisation=False), len(fields), policy.FOR_EACH_STEP
    )
    return small or any(map(np.iscomplexobj, fields))


def has_closed_form(problem: EvolutionProblem, outputs: int, can_hand_over: bool) -> bool:
    """Whether Mittag-Leffler's function of its linear operators can be had, and pays."""
    known, operators = joint_properties(problem.op), list(filter(None, operator_list(problem.op)))
    is_positive = all(isinstance(x, AbstractIntegralOperator) for x in all_simple_parts(problem.op))
    if known.is_skewed:  # its spectrum would cross the contour
        return False
    if known.is_diagonal:  # it fails if a mode grows, as none can under a sum with positive factors
        sums = [op._terms() for op in operators if len(op._terms()) > 1]
        factors = on_host(stop_gradient([c for terms in sums for c, _ in terms if c is not None]))
        return can_hand_over or (
            is_positive and not is_traced(factors) and min(factors, default=0) >= 0
        )
    return known.is_symmetric and is_positive and outputs <= _MOST_OUTPUTS


def _exponentials(problem: EvolutionProblem, settings: Settings) -> Exponentials:
    return exponentials(settings.memory_rates, on_host(problem.orders))


def _preconditioners(problem: EvolutionProblem) -> list[Any]:
    operators = operator_list(problem.op)
    return [None if op is None else problem.grid.preconditioner(op.tail_order) for op in operators]


class MittagLeffler(Propagator):
    """E_α(-t^α op) u0. It has no semigroup property, so every output is taken from t = 0."""

    u0: Fields
    orders: Array
    preconditioners: list[Any] | None

    @classmethod
    def of(cls, problem: EvolutionProblem, plain: Propagator) -> "MittagLeffler":
        """That of a problem, in place of its exponential."""
        known = joint_properties(problem.op)
        iterates = known.suits_iteration or not (known.is_diagonal or is_small(problem.grid, known))
        fields = (getattr(plain, x.name) for x in dataclasses.fields(plain))
        preconditioners = stop_gradient(_preconditioners(problem)) if iterates else None
        return cls(*fields, problem.u0, problem.orders, preconditioners)  # type: ignore[call-arg]

    def advance(
        self, state: State, ts: Numbers, budget: Numbers, loop: WhileLoop = lax.while_loop
    ) -> tuple[State, Any]:
        fields, structure = jax.tree.flatten(self.u0)
        linear, rest = self.term.vector_field.split()
        # A mode that grows puts a pole outside the contour.
        signs = [op.symbol.min() < -_ROUNDING * op.symbol.max() for op in linear if op is not None]
        failed = jnp.array([False, *signs]).any()

        def evolved(k: int, t: Numbers) -> Array:
            if (op := rest.operators[k]) is not None:
                preconditioner = self.preconditioners and self.preconditioners[k]
                whole = self.term.vector_field.operators[k] or op
                return mittag_leffler.by_resolvents(
                    whole, preconditioner, fields[k], t, self.orders[k]
                )
            if (diagonal := linear[k]) is None:
                return fields[k]
            return diagonal.multiply(
                mittag_leffler.of_symbol(diagonal.symbol, t, self.orders[k]), fields[k]
            )

        def reach(now: Position, t: Numbers) -> tuple[Position, Any]:
            def moved() -> Position:
                u = jax.tree.unflatten(structure, [evolved(k, t) for k in range(len(fields))])
                return now._replace(t=t, u=u)

            now = lax.cond((t >= self.t0) & ~failed, moved, lambda: now)
            return now, now.u

        now, values = lax.scan(reach, state.position, ts)
        now = now._replace(status=jnp.where(failed, Status.NOT_FINITE, now.status))
        return state._replace(position=now), values
