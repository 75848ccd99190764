"""Ending the pursuit of a field that dies out in finite time.

Tolerances follow the size of u, however small it gets. As a field nears its extinction, each decade
therefore takes as many steps as the last, in ever less time, and the steps would never get past.
But the time itself is known only to about `rtol`. Once the life that a field has left is shorter
than that, nothing of it is known any more, and it is set to zero.

On the whole space, or within closed walls, a field may lie on a constant. Then it is its variation
that dies out, and the field is set to its mean or, if its mass escapes, to its value at infinity.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.types import Fields
from ...spaces.base.size import NEGLIGIBLE, Size


def measures(sizes: tuple[Size, ...], u: Fields) -> Array:
    """A row for each field: its mean size, and its largest distance from its level."""
    rows = (
        (size.mean(v), size.distance(v))
        for size, v in zip(sizes, jax.tree.leaves(lax.stop_gradient(u)), strict=True)
    )
    return jnp.array(list(rows))


def largest_so_far(sizes: tuple[Size, ...], now: Array) -> Array:
    """The `measures` at the start of a segment of the run, or those of u0 where they are known."""
    at_first = jnp.array([(0.0, size.variation) for size in sizes])
    return jnp.maximum(now, jnp.nan_to_num(at_first, posinf=0.0)).astype(now.dtype)


def have_died_out(before: Array, after: Array, largest: Array, share_of_time: Array) -> Array:
    """For each measure, whether it is gone, from its values on both sides of a step and so far.

    `share_of_time` is the length of the step over the uncertainty of the time. A field that merely
    relaxes quickly to another level is told apart by not having fallen far below its `largest`.
    """
    falls_too_fast = after < before * jnp.exp(-share_of_time)
    return falls_too_fast & (after < NEGLIGIBLE * largest)


def have_levelled(sizes: tuple[Size, ...], u: Fields, now: Array) -> Array:
    """For each of the measures `now`, whether it is a variation that is too small to follow."""
    pairs = zip(sizes, jax.tree.leaves(lax.stop_gradient(u)), strict=True)
    rows = [(False, size.levels_out is not None and size.is_level(v)) for size, v in pairs]
    return jnp.array(rows) & (now > 0)


def without(gone: Array, sizes: tuple[Size, ...], u: Fields) -> Fields:
    """`u` less what is `gone`."""
    fields, structure = jax.tree.flatten(u)
    left = []
    for (is_zero, is_level), size, v in zip(gone, sizes, fields, strict=True):
        level = size.level(v) if size.grid.outside.has_boundary else size.average(v)
        if size.escapes is not None:
            level = jnp.where(size.escapes, size.grid.outside.far_value(v), level)
        left.append(jnp.where(is_zero, 0, jnp.where(is_level, level, v)))
    return jax.tree.unflatten(structure, left)
