"""What the linear and the nonlinear eigenproblems share."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import float_dtype, magnitude, namespace, on_device, on_host, stop_gradient
from .._core.types import Number, Numbers, SameKind
from ..spaces.base.discretised import AbstractDiscretised
from ..spaces.base.grid import AbstractGrid
from ..spaces.monitor.checks import check_values

_HIGHEST_WALL = 1e12  # times the operator's own scale: a higher potential is no different
#: The share of an eigenfunction that the iteration may leave in doubt.
MOST_LEFT = 1e-4
NODES_PER_MODE = 5  # the fewest that can resolve one
_TIED = 0.999  # values within this share of the peak are equally high


def with_finite_walls(op: AbstractDiscretised, V: Numbers) -> tuple[Array, Array]:
    """The potential with its walls cut to a finite height, and the operator's own scale."""
    bump = op.grid.outside.bump(V, 1.0 + op.grid.dim)
    scale = stop_gradient(
        jnp.abs(op.grid.integrate(bump * op.apply(bump))) / op.grid.integrate(bump**2)
    )
    scale = jnp.where(scale > 0, scale, 1.0)  # a user's operator may be zero
    return jnp.minimum(V, stop_gradient(jnp.min(V)) + _HIGHEST_WALL * scale), scale


def with_positive_peak(functions: SameKind) -> SameKind:
    """With the sign or the phase that makes the first of the largest values positive."""
    xp, flat = namespace(functions), functions.reshape(len(functions), -1)
    first = (magnitude(flat) > _TIED * magnitude(flat).max(axis=1, keepdims=True)).argmax(axis=1)
    return (flat * xp.sign(flat[xp.arange(len(flat)), first]).conj()[:, None]).reshape(
        functions.shape
    )


def least_symbol(op: AbstractDiscretised) -> Number:
    """The bottom of the operator's own spectrum on the whole space."""
    linear, _ = op.split()
    return 0.0 if linear is None else on_host(linear.symbol).real.min()


def own_potential(op: AbstractDiscretised) -> Number:
    """On the whole space, what the terms that have no symbol do to a constant."""
    _, rest = op.split()
    if rest is None or not (op.grid.outside.reaches_infinity and rest.is_affine):
        return 0.0
    return on_host(rest.apply(on_device(np.ones(op.grid.shape, float_dtype()))))


def check_functions(grid: AbstractGrid, functions: np.ndarray) -> bool:
    """Whether the grid resolves each of them. If not, it warns."""
    for j, u in enumerate(functions):
        is_constant = abs(u - u.flat[0]).max() < MOST_LEFT * abs(u).max()
        if not is_constant and not check_values(grid, f"eigenfunction {j}", u):
            return False
    return True
