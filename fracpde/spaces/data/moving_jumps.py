"""The refusal of those derivatives in the place of a jump that the means over cells cannot give.

A mean is piecewise linear in that place, so its second derivative is lost. And a box has only two
sides, so of two jumps that coincide it cannot tell how high each one is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import stop_gradient
from ..._core.checks import SolverError, when_known
from ..._core.compilation import compiled
from ..._core.leaves import jvp_in, leaves_at, no_change, with_rule

#: In boxes, and as a share of a speed: what differs by less is the same.
_SAME = 0.05


class Crossings(NamedTuple):
    """How the switching functions of a program cross the boxes of the cells."""

    depths: Array  # (switch, box): its value at the centre, over its rise across the box
    slopes: Array  # (axis, switch, box): the share of that rise along each axis, with its sign
    jumps: Array  # (box,): whether the nearest is a jump


def watched_for_motion(
    means: Array, crossings: Callable[[Any], Crossings], data: object, has_moved: Any = False
) -> Array:
    """`means`, which were computed from `data`. An earlier derivative `has_moved` a jump or not."""

    def rule(x: tuple[Array, Any, Any], moved: list[int], change: list[Any]) -> tuple[Any, Any]:
        (means, data, has_moved), rng = x, np.random.default_rng(0)
        varied = tuple(k - 1 for k in moved if k > 0)
        if varied:
            known = jax.tree.map(jnp.asarray, stop_gradient(data))
            probe = [
                rng.uniform(0.5, 1.5, y.shape).astype(y.dtype) for y in leaves_at(known, varied)
            ]
            moves, parts = _motion(crossings, known, varied, probe)
            when_known(_refuse, moves & has_moved, parts)
            has_moved = moves | has_moved
        tangent = change[0] if moved[0] == 0 else no_change(means)
        return watched_for_motion(means, crossings, data, has_moved), tangent

    return with_rule(lambda x: x[0], rule, (means, data, has_moved))


@compiled
def _motion(
    crossings: Callable[[Any], Crossings], data: object, varied: tuple[int, ...], probe: list[Array]
) -> tuple[Array, Array]:
    """Whether a `probe` moves any jump, and whether it parts two that coincide."""
    (depths, slopes, jumps), change = jvp_in(crossings, data, list(varied), probe)
    nearest = jnp.argmin(jnp.abs(depths), axis=0)[None]
    own_slopes = jnp.take_along_axis(slopes, nearest[None], 1)
    # Each is turned so that it rises the way that the nearest does.
    signs = jnp.sign(jnp.sum(slopes * own_slopes, axis=0))
    is_parallel = jnp.abs(signs[None] * slopes - own_slopes).sum(axis=0) < _SAME
    depths, speeds = signs * depths, signs * change.depths
    depth, speed = (jnp.take_along_axis(x, nearest, 0) for x in (depths, speeds))
    coincides = jumps[None] & is_parallel & (jnp.abs(depths - depth) < _SAME)
    parts = jnp.abs(speeds - speed) > _SAME * jnp.max(abs(speeds), where=coincides, initial=0)
    return jnp.any(jumps & (speed[0] != 0)), jnp.any(coincides & parts)


def _refuse(moves_twice: np.ndarray, parts: np.ndarray) -> None:
    if np.any(moves_twice):
        raise SolverError(
            "A second derivative in the place of a jump is not resolved by the cells. Take "
            "differences of the gradient over a few cells, or smooth the jump."
        )
    if np.any(parts):
        raise SolverError(
            "Two jumps coincide, and this derivative moves them apart. Give each a function of its "
            "own, and add their values from `grid.sample(f, average=True)`."
        )
