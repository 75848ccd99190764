"""A function of unbounded loops that can be differentiated in both modes.

`lax.while_loop` has no reverse mode, and a checkpointed loop has no forward mode. Which of them is
wanted shows only when JAX evaluates the tangent map or transposes it, so that map is a primitive.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ... import _unstable
from ..._arrays import is_perturbed

SECOND_REVERSE = (
    "`solve` cannot be differentiated twice with reverse mode outermost. Use `jax.hessian`, which "
    "puts forward mode outermost, or pass `adjoint=diffrax.DirectAdjoint()`."
)


def in_both_modes(forward: Callable[[Any], Any], reverse: Callable[[Any], Any], x: Any) -> Any:
    """`forward(x)`. Reverse mode goes through `reverse`, which must compute the same.

    Neither function may close over a traced value, and both must return only arrays.
    """
    arrays, static = eqx.partition(x, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def on_leaves(f: Callable[[Any], Any], leaves: Any) -> Any:
        return f(eqx.combine(jax.tree.unflatten(structure, leaves), static))

    @jax.custom_jvp
    def call(*leaves: Any) -> Any:
        return on_leaves(forward, leaves)

    def call_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        moved = [k for k, tangent in enumerate(tangents) if is_perturbed(tangent)]
        result = call(*primals)
        values, layout = jax.tree.flatten(result)
        inexact = [eqx.is_inexact_array(y) for y in values]

        def restricted(f: Callable[[Any], Any], point: list) -> Callable[..., list]:
            def of_moved(*changed: Any) -> list:
                replaced = dict(zip(moved, changed, strict=True))
                found = on_leaves(f, [replaced.get(k, x) for k, x in enumerate(point)])
                return [y for y, keep in zip(jax.tree.leaves(found), inexact, strict=True) if keep]

            return of_moved

        def push(point: list, changes: list) -> list:
            return jax.jvp(restricted(forward, point), [point[k] for k in moved], changes)[1]

        def pull(point: list, weights: list) -> list:
            return list(jax.vjp(restricted(reverse, point), *(point[k] for k in moved))[1](weights))

        changes = iter(
            _tangent_map.bind(
                *primals,
                *(tangents[k] for k in moved),
                count=len(primals),
                push=push,
                pull=pull,
                shapes=tuple((y.shape, y.dtype) for y in values if eqx.is_inexact_array(y)),
            )
        )
        found = [
            next(changes) if keep else np.zeros(y.shape, jax.dtypes.float0)
            for y, keep in zip(values, inexact, strict=True)
        ]
        return result, jax.tree.unflatten(layout, found)

    call.defjvp(call_jvp, symbolic_zeros=True)
    return call(*leaves)


def _evaluate(*inputs: Any, count: int, push: Callable, **_: Any) -> list:
    return push(list(inputs[:count]), list(inputs[count:]))


def _transpose(weights: list, inputs: list, *, count: int, pull: Callable, **_: Any) -> list:
    found = _unstable.nondifferentiable_backward(pull(inputs[:count], weights), msg=SECOND_REVERSE)
    pairs = zip(found, inputs[count:], strict=True)
    return [None] * count + [x if known is None else None for x, known in pairs]


def _differentiate(primals: list, tangents: list, **parameters: Any) -> tuple[list, list]:
    moved = [k for k, tangent in enumerate(tangents) if tangent is not None]

    def of_moved(*changed: Any) -> list:
        replaced = dict(zip(moved, changed, strict=True))
        found = _evaluate(*(replaced.get(k, x) for k, x in enumerate(primals)), **parameters)
        return _unstable.nondifferentiable_backward(found, msg=SECOND_REVERSE)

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


_tangent_map = _unstable.linear_primitive(
    "fracpde_tangent_map", _evaluate, _transpose, _differentiate, _batch
)
