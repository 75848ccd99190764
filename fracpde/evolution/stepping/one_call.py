"""An integration run to its end in a single compiled call, which JAX can transform."""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import unstable
from ..._core.both_modes import with_derivative
from ..._core.compilation import compiled, in_turn_under_vmap
from ..._core.leaves import jvp_in, with_rule
from ..._core.types import Fields
from ...solvers.base import innermost, with_loop
from ..derivatives import plan
from ..derivatives.guide import MAX_PLANNED_STEPS, Report
from ..derivatives.tangents import TangentAxes, TangentControl
from .stepper import Position, State, Stepper, WhileLoop

#: Beyond so many unknowns one run fills the cores of a CPU. In a batch each would only wait, at
#: every step, for the slowest.
_ONE_AT_A_TIME = 100
_CHECKPOINTS = 64  # states that a reverse pass keeps, shared between the intervals


class Inputs(NamedTuple):
    """A `Stepper` or a `Propagator`, its initial state, and the times of its outputs."""

    integration: Any
    u: Fields
    ts: Array

    def changed(self, **fields: Fields) -> "Inputs":
        """The same with other fields of the integration."""
        return self._replace(integration=dataclasses.replace(self.integration, **fields))


@compiled
def without_derivatives(inputs: Inputs) -> tuple[Position, Any]:
    """The end and the outputs."""
    run = functools.partial(_outcome, lax.while_loop)
    is_large = sum(u.size for u in jax.tree.leaves(inputs.u)) > _ONE_AT_A_TIME
    return (in_turn_under_vmap(run) if is_large and jax.default_backend() == "cpu" else run)(inputs)


@compiled
def under_forward_mode(inputs: Inputs, tangent_axes: TangentAxes) -> tuple[Position, Any]:
    """The end and the outputs, by steps that suit the tangents that are being carried."""
    if not isinstance(inputs.integration, Stepper):
        return _outcome(lax.while_loop, inputs)
    return _controlled(tangent_axes, _with_forward_mode(inputs), are_probes=False)[0]


@compiled
def with_adjoint(
    inputs: Inputs, adjoint: diffrax.AbstractAdjoint, bound: int | None
) -> tuple[Position, Any]:
    """The end and the outputs, for any derivative that `adjoint` allows."""
    if not isinstance(inputs.integration, Stepper):
        return _outcome(lax.while_loop, inputs)
    inputs, is_adaptive = _with_forward_mode(inputs), inputs.integration.is_adaptive
    first_pass = functools.partial(_controlled, are_probes=True)
    roughness = is_adaptive * plan.roughness(inputs.integration.solver)
    found, ends = plan.probed(first_pass, inputs, _roles(inputs), roughness)
    planned = inputs.changed(guide=plan.Plan(ends) if is_adaptive else None, meter=None)
    loops = _loops(adjoint, bound, len(inputs.ts))
    return with_derivative(found, planned, *(functools.partial(_outcome, x) for x in loops))


def with_derivatives_of(
    inputs: Inputs, others: Inputs, adjoint: diffrax.AbstractAdjoint
) -> tuple[Position, Any]:
    """The end and the outputs of `inputs`. Once they are differentiated, `others` stand in."""

    def rule(both: tuple[Inputs, Inputs], moved: list[int], change: list[Any]) -> tuple[Any, Any]:
        return jvp_in(lambda x: with_adjoint(x[1], adjoint, None), both, moved, change)

    return with_rule(lambda both: without_derivatives(both[0]), rule, (inputs, others))


def _with_forward_mode(inputs: Inputs) -> Inputs:
    return inputs.changed(solver=unstable.with_forward_mode(inputs.integration.solver, innermost))


def _loops(adjoint: diffrax.AbstractAdjoint, bound: int | None, outputs: int) -> list[WhileLoop]:
    """The loop for forward mode and, if that has no reverse mode, one that has."""
    if isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint):
        count = adjoint.checkpoints or max(8, _CHECKPOINTS // outputs)
        return [
            lax.while_loop,
            functools.partial(unstable.while_loop, kind="checkpointed", checkpoints=count),
        ]
    if bound is not None and bound <= 16**8:
        return [functools.partial(unstable.while_loop, kind="bounded", max_steps=bound)]
    return [lax.while_loop]


def _roles(inputs: Inputs) -> list[int | None]:
    """For each leaf, what it is a part of. Times and events need no probe."""

    def parts(x: Inputs) -> dict[int, Any]:
        equation = x.integration.term.vector_field
        source = equation.source, equation.args
        operators = equation.operators, getattr(x.integration.solver, "exponentials", None)
        return {plan.STATE: x.u, plan.OPERATOR: operators, plan.SOURCE: source}

    leaves, structure = jax.tree.flatten(inputs)
    numbered = jax.tree.unflatten(structure, range(len(leaves)))
    roles = {k: role for role, part in parts(numbered).items() for k in jax.tree.leaves(part)}
    return [roles.get(k) for k in range(len(leaves))]


def _controlled(
    tangent_axes: TangentAxes, inputs: Inputs, are_probes: bool
) -> tuple[tuple[Position, Any], Array]:
    """The outcome under forward mode with these `tangent_axes`, and the ends of its first steps."""
    stepper = inputs.integration
    if not tangent_axes:
        no_plan = jnp.full(MAX_PLANNED_STEPS * stepper.is_adaptive, jnp.inf, float)
        return _outcome(lax.while_loop, inputs), no_plan
    equation, is_adaptive = stepper.term.vector_field, stepper.is_adaptive
    control = TangentControl(
        equation, stepper.solver, inputs.u, stepper.t1, tangent_axes, is_adaptive, are_probes
    )
    state, end, values = _run(lax.while_loop, inputs.changed(guide=control))
    return (end._replace(derivatives=control.report(state.guide, end.u)), values), state.guide.ends


def _outcome(loop: WhileLoop, inputs: Inputs) -> tuple[Position, Any]:
    _, end, values = _run(loop, inputs)
    return end._replace(derivatives=Report.empty(end.u)), values


def _run(loop: WhileLoop, inputs: Inputs) -> tuple[State, Position, Any]:
    if isinstance(loop, functools.partial):
        inputs = inputs.changed(solver=with_loop(inputs.integration.solver, loop.keywords["kind"]))
    integration, u, ts = inputs
    meter = integration.meter
    state = integration.start(u, None if meter is None else meter.init())
    state, values = integration.advance(state, ts, np.iinfo(np.int32).max, loop)
    if meter is not None:
        meter.close(state.meter)
    return state, integration.finish(state), values
