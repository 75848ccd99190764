"""What `propagate` and `resolvent` share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.arrays import Numbers, float_dtype, on_device, on_host
from ..._runtime.checks import numeric, require
from .abstract import AbstractOperator
from .compatibility import check_constant


def as_linear(name: str, op: AbstractOperator, instead: str) -> AbstractOperator:
    """`op`, for the method `name`, provided that it is linear but for data outside."""
    check_constant(op)
    demand = (
        f"`{name}` is for linear operators, and one of your own must declare `is_linear`. For any "
        f"other, use {instead}"
    )
    if not (op := op._as_linear(demand))._properties.is_affine:
        raise TypeError(f"{demand}.")
    return op


def linear_part(op: AbstractOperator, v: Array) -> Array:
    """op(v), less what data outside adds."""
    return jax.jvp(op.apply, (jnp.zeros_like(v),), (v,))[1]


def on_constants(op: AbstractOperator, u: Array) -> Any:
    """The factor by which `op` multiplies the level of a known `u` at infinity, if it has one."""
    outside = op.grid.outside
    if outside.background(np.asarray(u)) == 0:
        return 1.0
    ones = on_device(np.ones(u.shape, float_dtype()))
    return outside.far_value(np.asarray(op._precompute(None, reused=False).apply(ones)))


def single_number(name: str, value: Any) -> Numbers:
    """The argument `name`, provided that it is one finite number."""
    number = numeric(name, value, allow_complex=True)
    if number.ndim:
        raise ValueError(f"`{name}` must be a single number; received shape {number.shape}.")
    return require(number, abs(on_host(number)) < np.inf, f"`{name}` must be finite")
