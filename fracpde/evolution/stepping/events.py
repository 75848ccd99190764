"""Users' Diffrax events, with the meaning that `diffeqsolve` gives them."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax import Array

from ..._runtime.public import Module
from ...functions.traced import Traced
from ..posing.probes import conditions_of


class Event(Module):
    """The conditions of an event, as they compute now.

    A boolean one holds when it is true, and a real one when it has changed its sign. `context`
    is the keyword arguments that Diffrax promises to a condition.
    """

    conditions: tuple[Traced, ...]
    directions: tuple[bool | None, ...] = eqx.field(static=True)
    root_finder: Any

    def __init__(self, event: diffrax.Event, t: Any, u: Any, args: Any, context: dict[str, Any]):
        self.conditions = tuple(Traced(f, t, u, args, **context) for f in conditions_of(event))
        self.directions = tuple(jax.tree.leaves(event.direction, is_leaf=lambda x: x is None))
        self.root_finder = event.root_finder

    def values(self, t: Any, u: Any, args: Any, context: dict[str, Any]) -> list[Array]:
        """The value of each condition."""
        values = [condition(t, u, args, **context) for condition in self.conditions]
        for value in values:
            if not eqx.is_array_like(value) or jnp.shape(value) != ():
                raise ValueError(
                    "A condition of `event` must return one boolean or one real number. Reduce "
                    "over the nodes, with `.max()` or `.any()` for instance."
                )
            dtype = jnp.result_type(value)
            if not (dtype.kind == "b" or jnp.issubdtype(dtype, jnp.floating)):
                raise ValueError(
                    "A condition of `event` must return a boolean or a real number, and not one "
                    f"of type {dtype}. Compare it with a threshold, or convert it to a float."
                )
        return [jnp.asarray(x, bool if jnp.result_type(x).kind == "b" else float) for x in values]

    def first_to_hold(self, before: list[Array], after: list[Array]) -> Array:
        """The index of the first condition that holds after a step, or -1."""
        flags = []
        for old, new, direction in zip(before, after, self.directions, strict=True):
            if new.dtype == bool:
                flags.append(new)
            elif direction is None:
                flags.append(jnp.sign(old) != jnp.sign(new))
            else:
                flags.append((old <= 0) & (new > 0) if direction else (old > 0) & (new <= 0))
        return jnp.where(jnp.any(jnp.array(flags)), jnp.argmax(jnp.array(flags)), -1)

    def locate(
        self, index: Array, step: diffrax.AbstractLocalInterpolation, args: Any, context: Any
    ) -> tuple[Array, Array]:
        """When in `step` the condition `index` came to hold, and whether that was found."""
        first, last = (self.values(t, step.evaluate(t), args, context) for t in (step.t0, step.t1))
        # A condition may also have changed its sign by a jump at a breakpoint, just after the step.
        crosses = [
            a.dtype != bool and jnp.sign(a) != jnp.sign(b) for a, b in zip(first, last, strict=True)
        ]
        wanted = (index >= 0) & jnp.array(crosses)[index]
        low, high = jnp.where(wanted, step.t0, -1.0), jnp.where(wanted, step.t1, 1.0)

        def residual(t: Array, _: None) -> Array:
            inside = jnp.where(wanted, t, step.t1)
            # Computed twice, u may round two ways, and the derivative of a maximum then misses it.
            u = jax.lax.optimization_barrier(step.evaluate(inside))
            values = jnp.array(self.values(inside, u, args, context), float)
            return jnp.where(wanted, values[index], t)

        options = {"lower": low, "upper": high}
        root: Any = optimistix.root_find(
            residual, self.root_finder, high, options=options, throw=False
        )
        found = root.result == optimistix.RESULTS.successful
        return jnp.where(wanted, root.value, step.t1), found | ~wanted


@jax.custom_jvp
def undifferentiated(ts: Array, is_stop: Array, u: Array) -> Array:
    """`ts`, in which the time of a stop at the end of a step has the derivative NaN, and not 0."""
    return ts


@undifferentiated.defjvp
def _undifferentiated_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (ts, is_stop, _), (change, _, moved) = primals, tangents
    return ts, change + jnp.where(is_stop, jnp.nan, 0.0) * jnp.real(jnp.sum(moved))
