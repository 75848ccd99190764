"""What can be read off a symbol in a box: its eigenpairs, and its null space."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.compilation import compiled
from ..axes.extension import Extension
from ..base.grid import AbstractGrid

#: A value is zero if it is below this power of the machine's precision, beside its neighbours.
_FOR_ZERO = 0.65


@compiled
def lowest_modes(grid: AbstractGrid, symbol: Array, count: int) -> tuple[Array, Array]:
    """See `HasDiscreteModes`. On a periodic axis each |k| > 0 has a sine and a cosine."""
    modes = [grid.tensor.extension(k).modes(N) for k, N in enumerate(grid.shape)]
    places = [np.unique(halves, return_inverse=True)[1] for halves, _ in modes]
    values = symbol[np.ix_(*places)].ravel()
    _, lowest = lax.top_k(-lax.stop_gradient(values), count)

    def function(index: Array) -> Array:
        u = jnp.ones(())
        for n, (halves, is_sine) in zip(jnp.unravel_index(index, grid.shape), modes, strict=True):
            fractions = (np.arange(len(halves)) + 0.5) / len(halves)
            k, quarters = (jnp.asarray(x, float)[n] for x in (halves, is_sine))
            u = jnp.tensordot(u, jnp.cos(np.pi * (k * fractions - quarters / 2)), 0)
        return u / jnp.sqrt(jnp.sum(grid.weights * u**2))

    return values[lowest], jax.vmap(function)(lowest)


def null_modes(shifted: Array, dim: int) -> Array:
    """See `HasDiscreteModes`. The longest axis decides, along which the symbol changes least."""
    sizes = jnp.abs(lax.stop_gradient(shifted))

    def beside(axis: int) -> Array:
        padded = sizes.take(Extension.EVEN.indices(N := sizes.shape[axis], 1), axis)
        return jnp.maximum(*(lax.slice_in_dim(padded, k, k + N, axis=axis) for k in (0, 2)))

    scale = functools.reduce(jnp.minimum, map(beside, range(-dim, 0)))
    return sizes <= jnp.finfo(sizes.dtype).eps ** _FOR_ZERO * scale
