"""A function of unbounded loops that can be differentiated in both modes.

`lax.while_loop` has no reverse mode, and a checkpointed loop has no forward mode. Which of them is
wanted shows only when JAX evaluates the tangent map or transposes it, so that map is a primitive.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from . import unstable
from .leaves import jvp_in, leaves_at, no_change, with_leaves, with_rule
from .settings import own_settings

SECOND_REVERSE = (
    "`solve` cannot be differentiated twice with reverse mode outermost, and nor can `propagate` "
    "without an eigenbasis. Use `jax.hessian`, which puts forward mode outermost, or give `solve` "
    "`adjoint=diffrax.DirectAdjoint()`."
)

Function = Callable[[Any], Any]


def with_derivative(
    value: object, x: PyTree, forward: Function, reverse: Function | None = None
) -> PyTree:
    """`value`, which is `forward(x)`, with the derivative of that.

    Reverse mode goes through `reverse` if there is one, which must compute the same. Neither
    function may close over a traced value, and both must return only arrays.
    """

    def rule(pair: PyTree, moved: list[int], change: list[Any]) -> tuple[Any, Any]:
        x, value = pair  # only x varies, and its leaves come first
        result = with_derivative(value, x, forward, reverse)
        if reverse is None:
            return result, jvp_in(forward, x, moved, change)[1]
        slopes = _in_both_modes(forward, reverse, x, moved, change, value)
        return result, eqx.combine(slopes, no_change(value))

    return with_rule(lambda pair: pair[1], rule, (x, value))


def _in_both_modes(
    forward: Function,
    reverse: Function,
    x: PyTree,
    moved: list[int],
    change: list[Any],
    value: object,
) -> PyTree:
    """The tangent of the inexact arrays in `value`."""
    arrays = [k for k, leaf in enumerate(jax.tree.leaves(x)) if eqx.is_array(leaf)]
    skeleton = with_leaves(x, arrays, [0] * len(arrays))
    values, layout = jax.tree.flatten(eqx.filter(value, eqx.is_inexact_array))

    def restricted(f: Function, point: list) -> tuple[Callable[..., list], list]:
        x = with_leaves(skeleton, arrays, point)

        def of_moved(*changed: PyTree) -> list:
            found = f(with_leaves(x, moved, changed))
            return jax.tree.leaves(eqx.filter(found, eqx.is_inexact_array))

        return of_moved, leaves_at(x, moved)

    def push(point: list, changes: list) -> list:
        return jax.jvp(*restricted(forward, point), changes)[1]

    def pull(point: list, weights: list) -> list:
        f, at = restricted(reverse, point)
        return list(jax.vjp(f, *at)[1](weights))

    shapes = tuple((y.shape, y.dtype) for y in values)
    found = _tangent_map.bind(
        *leaves_at(x, arrays), *change, count=len(arrays), push=push, pull=pull, shapes=shapes
    )
    return jax.tree.unflatten(layout, found)


@own_settings()
def _evaluate(*inputs: PyTree, count: int, push: Callable, **_: object) -> list:
    return push(list(inputs[:count]), list(inputs[count:]))


@own_settings()
def _transpose(weights: list, inputs: list, *, count: int, pull: Callable, **_: object) -> list:
    found = unstable.nondifferentiable_backward(pull(inputs[:count], weights), msg=SECOND_REVERSE)
    pairs = zip(found, inputs[count:], strict=True)
    return [None] * count + [x if known is None else None for x, known in pairs]


def _differentiate(primals: list, tangents: list, **parameters: Any) -> tuple[list, list]:
    moved = [k for k, tangent in enumerate(tangents) if tangent is not None]

    def of_moved(*changed: PyTree) -> list:
        replaced = dict(zip(moved, changed, strict=True))
        found = _evaluate(*(replaced.get(k, x) for k, x in enumerate(primals)), **parameters)
        return unstable.nondifferentiable_backward(found, msg=SECOND_REVERSE)

    return jax.jvp(of_moved, [primals[k] for k in moved], [tangents[k] for k in moved])


def _batch(
    inputs: list, axes: list, *, count: int, push: Callable, pull: Callable, shapes: tuple
) -> tuple[list, list]:
    size = next(x.shape[k] for x, k in zip(inputs, axes, strict=True) if k is not None)
    changes = [
        jnp.broadcast_to(x, (size, *x.shape)) if k is None else jnp.moveaxis(x, k, 0)
        for x, k in zip(inputs[count:], axes[count:], strict=True)
    ]
    found = _tangent_map.bind(
        *inputs[:count],
        *changes,
        count=count,
        push=jax.vmap(push, (list(axes[:count]), 0)),
        pull=jax.vmap(pull, (list(axes[:count]), 0)),
        shapes=tuple(((size, *shape), dtype) for shape, dtype in shapes),
    )
    return found, [0] * len(found)


_tangent_map = unstable.linear_primitive(
    "fracpde_tangent_map", _evaluate, _transpose, _differentiate, _batch
)
