"""The exact propagator, behind the same three methods as a `Stepper`."""

from collections.abc import Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..._core.module import Module
from ..._core.types import Fields, Numbers
from ...linalg import policy
from ...operators.base.propagator import at_times, by_one_factorisation
from ...solvers.term import EvolutionTerm
from ...spaces.base.discretised import AbstractDiagonal
from .stepper import Position, State, Status, WhileLoop

#: Up to so many nodes an operator without an eigenbasis is taken as a dense matrix.
MOST_DENSE = policy.FOR_AN_EXPONENTIAL.otherwise
#: The most outputs in one compiled piece of a run.
OUTPUTS_AT_ONCE = 32


class Propagator(Module):
    """exp(-t op) from `t0` to `t1`, for linear operators without a source."""

    term: EvolutionTerm
    t0: Numbers
    t1: Numbers
    meter: diffrax.AbstractProgressMeter | None
    meter_end: Numbers
    is_forced: tuple[bool, ...]  # for each field, whether it has data outside
    #: Whether an operator without an eigenbasis is factorised, and not squared or summed as a
    #: series.
    by_shift_and_invert: bool
    scan: ClassVar[None] = None

    def has_waves(self) -> bool:
        """Whether any symbol is complex."""
        linear, _ = self.term.vector_field.split()
        return any(op is not None and jnp.iscomplexobj(op.symbol) for op in linear)

    def start(self, u: Fields, meter: PyTree) -> State:
        """The state at `t0`. Every output is taken from there, so it keeps `u` as its solver's."""
        return State(Position.at(self.t0, u), solver=u, meter=meter)

    def advance(
        self, state: State, ts: Numbers, budget: Numbers, loop: WhileLoop = lax.while_loop
    ) -> tuple[State, Any]:
        """The values at `ts`. A time before `t0` only fills its place."""
        linear, rest = self.term.vector_field.split()
        if any(op is not None for op in rest.operators):
            position, values = self._without_eigenbasis(state.position, ts)
        else:
            position, values = self._in_eigenbasis(linear, state, ts)
        if self.meter is not None:
            share = position.t / jnp.where(self.meter_end > 0, self.meter_end, 1.0)
            state = state._replace(meter=self.meter.step(state.meter, share))
        return state._replace(position=position), values

    def _without_eigenbasis(self, now: Position, ts: Numbers) -> tuple[Position, Any]:
        """From the last output on. If that fails, it stays there."""
        fields, structure = jax.tree.flatten(now.u)
        times = jnp.where(ts >= now.t, ts - now.t, jnp.maximum(ts.max() - now.t, 0))
        found, failed = [], jnp.array(False)
        for op, u, is_forced in zip(
            self.term.vector_field.operators, fields, self.is_forced, strict=True
        ):
            if op is None:
                rows, has_failed = jnp.broadcast_to(u, (len(ts), *u.shape)), jnp.array(False)
            elif self.by_shift_and_invert:
                rtol = self.term.vector_field.rtol
                rows, has_failed = by_one_factorisation(op, u, times, is_forced, rtol)
            else:
                rows, has_failed = at_times(op, u, times, u.size <= MOST_DENSE, is_forced)
            found.append(rows)
            failed |= has_failed
        last = [jnp.where(failed, u, rows[-1]) for u, rows in zip(fields, found, strict=True)]
        now = now._replace(
            t=jnp.where(failed, now.t, jnp.maximum(ts.max(), now.t)),
            u=jax.tree.unflatten(structure, last),
            status=jnp.where(failed, Status.NOT_FINITE, now.status),
        )
        return now, jax.tree.unflatten(structure, found)

    def _in_eigenbasis(
        self, linear: Sequence[AbstractDiagonal | None], state: State, ts: Numbers
    ) -> tuple[Position, Any]:
        fields, structure = jax.tree.flatten(state.solver)

        def evolved(t: Numbers) -> Fields:
            values = [
                u if op is None else op.multiply(jnp.exp((self.t0 - t) * op.symbol), u)
                for op, u in zip(linear, fields, strict=True)
            ]
            return jax.tree.unflatten(structure, values)

        def reach(now: Position, t: Numbers) -> tuple[Position, Any]:
            now = lax.cond(t >= self.t0, lambda: now._replace(t=t, u=evolved(t)), lambda: now)
            return now, now.u

        return lax.scan(reach, state.position, ts)

    def finish(self, state: State) -> Position:
        """Where the run ended."""
        return state.position
