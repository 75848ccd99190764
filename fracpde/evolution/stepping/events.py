"""Users' Diffrax events. A run stops where a condition turns, and not at the end of that step."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax import Array

from ..._core.arrays import arrays_in, stop_gradient
from ..._core.functions.switches import Switch, Switches, bisected, flat, moving_root
from ..._core.functions.traced import Traced
from ..._core.module import Module
from ..._core.types import Args, Fields, RealLike
from ..posing.probes import conditions_of
from .regrid import AtOwnNodes

Interpolant = diffrax.AbstractLocalInterpolation


class Event(Module):
    """The conditions of an event, as they compute now.

    A boolean one holds when it is true, and a real one when it has changed its sign. `context`
    is the keyword arguments that Diffrax promises to a condition. It sees u through any `view`.
    """

    conditions: tuple[Traced, ...]
    directions: tuple[bool | None, ...] = eqx.field(static=True)
    root_finder: Any
    view: AtOwnNodes | None

    def __init__(
        self,
        event: diffrax.Event,
        t: RealLike,
        u: Fields,
        args: Args,
        context: dict[str, object],
        view: AtOwnNodes | None,
    ):
        self.view = view
        self.conditions = tuple(Traced(f, t, u, args, **context) for f in conditions_of(event))
        self.directions = tuple(jax.tree.leaves(event.direction, is_leaf=lambda x: x is None))
        self.root_finder = event.root_finder

    def values(self, t: RealLike, u: Fields, args: Args, context: dict[str, Any]) -> list[Array]:
        """The value of each condition."""
        u = self._seen(u)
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
        self, index: Array, step: Interpolant, args: Args, context: dict[str, object]
    ) -> tuple[Array, Array, Array]:
        """When in `step` the condition `index` came to hold, whether it did so within the step, and
        whether the search succeeded.

        It may also have turned just after the step, by a jump at a breakpoint or an extinction.
        """
        first, last = (self.values(t, step.evaluate(t), args, context) for t in (step.t0, step.t1))
        if self.root_finder is None or any(x.dtype == bool for x in first):
            is_within = (index >= 0) & (self.first_to_hold(first, last) >= 0)
            return self._by_bisection(first, step, args, context), is_within, jnp.array(True)
        crosses = [jnp.sign(a) != jnp.sign(b) for a, b in zip(first, last, strict=True)]
        wanted = (index >= 0) & jnp.array(crosses)[index]
        low, high = jnp.where(wanted, step.t0, -1.0), jnp.where(wanted, step.t1, 1.0)

        def residual(t: Array, _: None) -> Array:
            inside = jnp.where(wanted, t, step.t1)
            values = jnp.array(self.values(inside, _state(step, inside), args, context), float)
            return jnp.where(wanted, values[index], t)

        options = {"lower": low, "upper": high}
        root: Any = optimistix.root_find(
            residual, self.root_finder, high, options=options, throw=False
        )
        found = root.result == optimistix.RESULTS.successful
        return jnp.where(wanted, root.value, step.t1), wanted, found | ~wanted

    def _seen(self, u: Fields) -> Fields:
        return u if self.view is None else self.view(u)

    def _by_bisection(
        self, first: list[Array], step: Interpolant, args: Args, context: dict[str, object]
    ) -> Array:
        """The first time at which a condition holds, given their values at the start of `step`."""
        event, before, known_step, *known = stop_gradient((self, first, step, args, context))

        def holds(t: Array) -> Array:
            return event.first_to_hold(before, event.values(t, known_step.evaluate(t), *known)) >= 0

        def sides_and_values(t: Array) -> tuple[Array, Array]:
            moving = t, *jax.tree.leaves(u := self._seen(_state(step, t)))
            switches: list[Switch] = []
            for condition, value in zip(self.conditions, first, strict=True):
                if value.dtype == bool:
                    arguments = arrays_in((t, u, args), context)
                    found = Switches(condition, arguments, range(len(moving)))(*moving)
                    switches += [x for x in found if not x.is_kink]
                else:
                    number = jnp.asarray(condition(t, u, args, **context))
                    switches.append(Switch(jnp.sign(number), number))
            return flat(switches)

        turned = bisected(holds, known_step.t0, known_step.t1)
        # Computed in another place, a condition may round the other way right beside its root.
        margin = jnp.sqrt(jnp.finfo(turned.dtype).eps) * (known_step.t1 - known_step.t0)
        return moving_root(sides_and_values, turned, margin)


def _state(step: Interpolant, t: Array) -> Fields:
    # Computed twice, u may round two ways, and the derivative of a maximum then misses it.
    return jax.lax.optimization_barrier(step.evaluate(t))
