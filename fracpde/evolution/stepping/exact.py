"""The exact propagator, behind the same three methods as a `Stepper`."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._runtime.arrays import Numbers
from ..._runtime.public import Module
from ...solvers.term import EvolutionTerm
from .stepper import Position, State, WhileLoop


class Propagator(Module):
    """exp(-t op) from `t0` to `t1`, for linear operators without a source."""

    term: EvolutionTerm
    t0: Numbers
    t1: Numbers
    meter: diffrax.AbstractProgressMeter | None
    meter_end: Numbers
    scan: ClassVar[None] = None

    def has_waves(self) -> bool:
        """Whether any symbol is complex."""
        linear, _ = self.term.vector_field.split()
        return any(op is not None and jnp.iscomplexobj(op.symbol) for op in linear)

    def start(self, u: Any, meter: Any) -> State:
        """The state at `t0`. Every output is taken from there, so it keeps `u` as its solver's."""
        return State(Position.at(self.t0, u), solver=u, meter=meter)

    def advance(
        self, state: State, ts: Numbers, budget: Numbers, loop: WhileLoop = lax.while_loop
    ) -> tuple[State, Any]:
        """The values at `ts`. A time before `t0` only fills its place."""
        fields, structure = jax.tree.flatten(state.solver)
        linear, _ = self.term.vector_field.split()

        def evolved(t: Array) -> Any:
            values = [
                u if op is None else op.multiply(jnp.exp((self.t0 - t) * op.symbol), u)
                for op, u in zip(linear, fields, strict=True)
            ]
            return jax.tree.unflatten(structure, values)

        def reach(now: Position, t: Array) -> tuple[Position, Any]:
            now = lax.cond(t >= self.t0, lambda: now._replace(t=t, u=evolved(t)), lambda: now)
            return now, now.u

        position, values = lax.scan(reach, state.position, ts)
        if self.meter is not None:
            share = position.t / jnp.where(self.meter_end > 0, self.meter_end, 1.0)
            state = state._replace(meter=self.meter.step(state.meter, share))
        return state._replace(position=position), values

    def finish(self, state: State) -> Position:
        """Where the run ended."""
        return state.position
