"""Derivatives in a few numbers, such as s and p, by forward mode whichever mode is asked for.

One pass carries the tangent of each number, and its steps keep the error of each under control.
The tangent map is then a matrix, which is transposed at no cost. Reverse mode would compile the
loop again with its checkpoints and its transpose, and take three times as long over that.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._core.arrays import is_staging, is_traced
from ..._core.compilation import in_forward_mode
from ..._core.leaves import jvp_in, leaves_at, no_change, with_rule
from .tangents import TangentAxes

#: Beyond so many, reverse mode runs faster.
MAX_PARAMETERS = 6

Function = Callable[[Any], Any]


def by_columns_if_few(
    plain: Function, general: Function, controlled: Callable[[TangentAxes, Any], Any], x: PyTree
) -> PyTree:
    """`plain(x)`, differentiated through `controlled` if few numbers vary, and else `general`.

    All three compute the same arrays, and `controlled` is told how it is being differentiated. None
    may use a traced value that is not in `x`.
    """
    return _by_columns_if_few(plain, general, controlled, x, depth=0)


def _by_columns_if_few(
    plain: Function,
    general: Function,
    controlled: Callable[[TangentAxes, Any], Any],
    x: PyTree,
    depth: int,
) -> PyTree:
    def rule(x: PyTree, moved: list[int], change: list[Any]) -> tuple[Any, Any]:
        point = leaves_at(x, moved)
        count = sum(map(jnp.size, point))
        if not 0 < count <= MAX_PARAMETERS or any(map(jnp.iscomplexobj, point)):
            return jvp_in(general, x, moved, change)
        name = f"fracpde_columns_{depth}" if count > 1 else None

        def columns(outer: TangentAxes, x: PyTree) -> tuple[Any, Any]:
            return _columns(lambda y: controlled((name, *outer), y), x, moved, name)

        # The columns are a function of x too, and a second derivative treats it as this one did.
        with contextlib.nullcontext() if is_traced(x) or is_staging() else in_forward_mode():
            values, slopes = _by_columns_if_few(
                lambda x: columns((), x),
                lambda x: _columns(general, x, moved, name),
                columns,
                x,
                depth + 1,
            )
        return values, eqx.combine(_combined(slopes, change), no_change(values))

    return with_rule(plain, rule, x)


def _columns(f: Function, x: PyTree, moved: list[int], name: str | None) -> tuple[Any, Any]:
    """`f(x)`, and its derivative in each number of the leaves `moved`, along a first axis."""
    point = leaves_at(x, moved)
    ends = np.cumsum([jnp.size(y) for y in point])
    units = [
        rows.reshape(ends[-1], *jnp.shape(y)).astype(jnp.result_type(y))
        for rows, y in zip(np.split(np.eye(ends[-1]), ends[:-1], axis=1), point, strict=True)
    ]

    def column(direction: list[Any]) -> tuple[Any, Any]:
        values, slopes = jvp_in(f, x, moved, direction)
        return values, eqx.filter(slopes, eqx.is_inexact_array)

    if name is not None:
        return jax.vmap(column, out_axes=(None, 0), axis_name=name)(units)
    values, slopes = column([rows[0] for rows in units])
    return values, _stacked(slopes)


@jax.jit
def _stacked(column: PyTree) -> PyTree:
    return jax.tree.map(lambda y: y[None], column)


@jax.jit
def _combined(columns: PyTree, change: list[Array]) -> PyTree:
    factors = jnp.concatenate([jnp.ravel(y) for y in change])
    return jax.tree.map(lambda y: jnp.tensordot(factors, y, 1).astype(y.dtype), columns)
