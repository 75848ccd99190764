"""Ending the pursuit of a field that dies out in finite time.

Tolerances follow the size of u, however small it gets. As a field nears its extinction, each decade
therefore takes as many steps as the last, in ever less time, and the steps would never get past.
But the time itself is known only to about `rtol`. Once the life that a field has left is shorter
than that, nothing of it is known any more, and it is set to zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...grids.size import NEGLIGIBLE, Size


def means(sizes: tuple[Size, ...], u: Any) -> Array:
    """The mean size of each field."""
    return jnp.stack([size.mean(v) for size, v in zip(sizes, jax.tree.leaves(u), strict=True)])


def have_died_out(before: Array, after: Array, largest: Array, share_of_time: Array) -> Array:
    """For each field, whether it is gone, from its means on both sides of a step and so far.

    `share_of_time` is the length of the step over the uncertainty of the time. A field that merely
    relaxes quickly to another level is told apart by not having fallen far below its `largest`.
    """
    falls_too_fast = after < before * jnp.exp(-share_of_time)
    return falls_too_fast & (after < NEGLIGIBLE * largest)


def without(gone: Array, u: Any) -> Any:
    """`u` with zero in place of each field that is `gone`."""
    fields, structure = jax.tree.flatten(u)
    return jax.tree.unflatten(structure, [jnp.where(gone[k], 0, v) for k, v in enumerate(fields)])
