"""Derivatives in a few numbers, such as s and p, by forward mode whichever mode is asked for.

Reverse mode through a solve compiles the loop once for the values, and again with its checkpoints
and its transpose. With one forward pass for each number, the tangent map is a matrix that is
transposed at no cost. That takes a third as long to compile, and is quicker to run too.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _unstable
from ..._arrays import is_perturbed, is_staging, is_traced
from ..._compilation import in_forward_mode
from .both_modes import SECOND_REVERSE

#: Beyond so many, reverse mode runs faster.
MAX_PARAMETERS = 3


def by_columns_if_few(general: Callable[[Any], Any], forward: Callable[[Any], Any], x: Any) -> Any:
    """`general(x)`. If few numbers in `x` vary, derivatives are taken through `forward` instead.

    The two must compute the same arrays, and neither may use a traced value that is not in `x`.
    """
    leaves, structure = jax.tree.flatten(x)
    traced = [k for k, leaf in enumerate(leaves) if is_traced(leaf)]
    known = [None if k in traced else leaf for k, leaf in enumerate(leaves)]

    def filled(values: Any) -> Any:
        replaced = dict(zip(traced, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(k, y) for k, y in enumerate(known)])

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        moved = [k for k, tangent in enumerate(tangents) if is_perturbed(tangent)]
        point, change = [primals[k] for k in moved], [tangents[k] for k in moved]

        def of_moved(f: Callable[[Any], Any]) -> Callable[..., Any]:
            def call(*values: Any) -> Any:
                replaced = dict(zip(moved, values, strict=True))
                return f(filled([replaced.get(k, y) for k, y in enumerate(primals)]))

            return call

        is_few = 0 < sum(map(jnp.size, point)) <= MAX_PARAMETERS
        if not is_few or any(map(jnp.iscomplexobj, point)):
            return jax.jvp(of_moved(general), point, change)
        return _by_columns(of_moved(forward), point, change, is_traced(primals) or is_staging())

    call = jax.custom_jvp(lambda *values: general(filled(values)))
    call.defjvp(rule, symbolic_zeros=True)
    return call(*(leaves[k] for k in traced))


def _by_columns(
    f: Callable[..., Any], point: list[Any], change: list[Any], is_nested: bool
) -> tuple[Any, Any]:
    """`jax.jvp(f, point, change)`, with `change` used only to combine the columns of f'."""
    point = [jnp.asarray(y) for y in point]
    ends = np.cumsum([y.size for y in point])
    units = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    units = [
        rows.reshape(-1, *y.shape).astype(y.dtype) for rows, y in zip(units, point, strict=True)
    ]

    def column(direction: list[Any]) -> tuple[Any, Any]:
        values, slopes = jax.jvp(f, point, direction)
        return values, eqx.filter(slopes, eqx.is_inexact_array)

    if is_nested:  # a loop in Python would be compiled once for each column
        found = _unstable.nondifferentiable_backward(jax.lax.map(column, units), msg=SECOND_REVERSE)
        columns = [jax.tree.map(lambda y, k=k: y[k], found) for k in range(ends[-1])]
    else:
        with in_forward_mode():
            columns = [column([rows[k] for rows in units]) for k in range(ends[-1])]
    values, slopes = columns[0][0], [slope for _, slope in columns]
    combined = _combined(slopes, change)
    zeros = jax.tree.map(lambda y: np.zeros(jnp.shape(y), jax.dtypes.float0), values)
    return values, eqx.combine(combined, zeros)


@jax.jit
def _combined(columns: list[Any], change: list[Array]) -> Any:
    factors = jnp.concatenate([jnp.ravel(y) for y in change])

    def total(*slopes: Array) -> Array:
        return sum((c * y for c, y in zip(factors, slopes, strict=True)), jnp.zeros(())).astype(
            slopes[0].dtype
        )

    return jax.tree.map(total, *columns)
