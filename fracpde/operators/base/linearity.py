"""What `propagate` and `resolvent` share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import float_dtype, on_device, on_host
from ..._core.checks import numeric, require
from ..._core.types import Number, Numbers
from ...spaces.base.discretised import AbstractDiagonal, AbstractDiscretised
from .description import AbstractDescription


def linear_part(op: AbstractDiscretised, v: Array) -> Array:
    """op(v), less what data outside adds."""
    return jax.jvp(op.apply, (jnp.zeros_like(v),), (v,))[1]


def on_constants(op: AbstractDescription, u: Array) -> Number:
    """The factor by which `op` multiplies the level of a known `u` at infinity, if it has one."""
    outside = op.grid.outside
    if outside.background(np.asarray(u)) == 0:
        return 1.0
    ones = on_device(np.ones(u.shape, float_dtype()))
    return outside.far_value(np.asarray(op._discretised(reused=False).apply(ones)))


def single_number(name: str, value: object) -> Numbers:
    """The argument `name`, provided that it is one finite number."""
    number = numeric(name, value, allow_complex=True)
    if number.ndim:
        raise ValueError(f"`{name}` must be a single number; received shape {number.shape}.")
    return require(number, abs(on_host(number)) < np.inf, f"`{name}` must be finite")


def diagonalised(op: AbstractDescription) -> AbstractDiagonal:
    """An operator that `is_diagonal`, in its eigenbasis."""
    linear, _ = op._discretised().for_steps(dense=False).split()
    assert linear is not None
    return linear
