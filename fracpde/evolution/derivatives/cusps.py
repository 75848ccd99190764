"""The part of a second derivative that comes from moving an extremum of u.

For p ≠ 2 a solution has a cusp at each extremum. Two tangents v and w move that by -v'/u'' and
-w'/u'', which adds v' w'/u'' to the second derivative. At a cusp that term is unbounded, so no grid
resolves it.
"""

import jax.numpy as jnp
from jax import Array

from ...spaces.base.grid import AbstractGrid

_SLACK = 1e-3  # in cells, so that an extremum halfway between two nodes counts


def share_of_moved_extrema(
    grid: AbstractGrid, u: Array, derivatives: Array, are_probes: bool
) -> Array:
    """The largest such term, over the size of the second derivative.

    `derivatives` holds v, w and the second derivative along a first axis. Probes stand for any
    direction, so with them every extremum counts in full.
    """
    rows = jnp.concatenate([u[None], derivatives[:3]]).real
    pictures, count = grid.tensor.node_set.picture(rows), grid.axis_count
    pictures = jnp.pad(pictures, [(0, 0)] + [(1, 1)] * count, constant_values=jnp.nan)
    noise = jnp.finfo(rows.dtype).eps ** 0.5 * jnp.abs(rows[0]).max()
    is_extremum, term, spike = jnp.array(True), jnp.zeros(()), jnp.zeros(())
    for axis in range(1, count + 1):
        ahead, behind = jnp.roll(pictures, -1, axis), jnp.roll(pictures, 1, axis)
        slopes, bends = (ahead - behind) / 2, ahead - 2 * pictures + behind
        offset = -slopes[0] / bends[0]  # of the extremum from the node, in cells
        is_extremum &= (jnp.abs(offset) <= 0.5 + _SLACK) & (jnp.abs(bends[0]) > noise)
        term += (slopes[1] + offset * bends[1]) * (slopes[2] + offset * bends[2]) / bends[0]
        spike += bends[3]
    if are_probes:
        return is_extremum.any().astype(rows.dtype)
    # A flat extremum moves far, but has hardly a cusp, so the term counts only as far as it shows.
    largest = jnp.max(jnp.where(is_extremum, jnp.minimum(jnp.abs(term), jnp.abs(spike)), 0.0))
    return jnp.where(largest > noise, largest / jnp.abs(rows[3]).max(), 0.0)
