"""What the linear and the nonlinear eigenproblems share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._runtime.arrays import Numbers, namespace, stop_gradient
from ..grids.base import AbstractGrid, map_grids
from ..operators.base.abstract import AbstractOperator
from ..operators.base.assembled import AbstractAssembled

_HIGHEST_WALL = 1e12  # times the operator's own scale: a higher potential is no different


def assemble_centred(op: AbstractOperator) -> AbstractAssembled:
    """The assembled operator, moved to the origin so that compiled code serves every centre."""
    return map_grids(AbstractGrid.centred, op.assemble())


def with_finite_walls(op: AbstractAssembled, V: Array) -> tuple[Array, Array]:
    """The potential with its walls cut to a finite height, and the operator's own scale."""
    bump = op.grid.outside.bump(V, 1.0 + op.grid.dim)
    scale = stop_gradient(jnp.abs(op.grid.integrate(bump * op(bump))) / op.grid.integrate(bump**2))
    return jnp.minimum(V, stop_gradient(jnp.min(V)) + _HIGHEST_WALL * scale), scale


def with_positive_peak(functions: Numbers) -> Numbers:
    """With the sign that makes the first of the largest values positive."""
    xp, flat = namespace(functions), functions.reshape(len(functions), -1)
    first = (abs(flat) > 0.999 * abs(flat).max(axis=1, keepdims=True)).argmax(axis=1)
    return (flat * xp.sign(flat[xp.arange(len(flat)), first])[:, None]).reshape(functions.shape)


def least_symbol(op: AbstractAssembled) -> Any:
    """The bottom of the operator's own spectrum on the whole space."""
    linear, _ = op.split()
    return 0.0 if linear is None else linear.symbol.min()
