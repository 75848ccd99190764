"""Data with jumps, which enters a problem by its means over the cells.

Point values misjudge the mass of a jump by up to half a cell, and do not move with it. For a
function that JAX can trace, the switches of its program say where it may jump. Each cell is cut
into boxes, and a box that a switch crosses takes the values on its two sides by their shares. Those
follow the switching function, so the means have a derivative in the place of the jump, and can be
taken under `jit` and `vmap`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.arrays import (
    float_dtype,
    is_staging,
    is_traced,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from ..._core.compilation import compiled
from ..._core.functions.pointwise import Sampled, traced_on_points
from ..._core.functions.switches import Switches
from ..._core.functions.traced import Traced
from ..._core.types import Numbers
from ..axes.tensor import TensorAxes
from ..monitor.oversampling import Oversampled
from ..monitor.subject import MonitoredGrid
from .averaging import cell_averages, in_cells, with_whole_cells
from .moving_jumps import Crossings, watched_for_motion

#: The boxes along each axis of a cell, on one axis, on two, and on more.
_BOXES = 16, 4, 2
#: In boxes: how far from a switch its two sides are sampled at least.
_BESIDE = 0.1
#: A switch is a jump if the change right across it is this share of that over five times the way.
_JUMP = 0.7
_LEAST_JUMP = 1e-6  # of the values beside it


class _Boxes(NamedTuple):
    """The centres and the sides of all boxes, as (axis, box). Those of a cell follow each other."""

    centres: Numbers
    sides: Numbers


def by_cells_if_it_jumps(
    grid: MonitoredGrid, name: str, f: Callable[..., Any], sampled: Sampled
) -> Array | None:
    """The means of `f` over the cells if it jumps, and otherwise `None`.

    If that is not known yet, they are either those or its values at the nodes. A wall, at which it
    jumps to infinity, has no mean.
    """
    axes, values = grid.tensor, sampled.values
    few = np.zeros((len(axes.rules), 2), float_dtype())
    if (function := traced_on_points(name, f, few)) is None:
        if is_traced(values, axes.L) or is_staging():
            return None
        fine = Oversampled.of(grid, sampled, on_host(values), thorough=True)
        return cell_averages(axes, sampled) if fine is not None and fine.has_jumps else None
    if not _may_jump(function, few):
        return None
    means, jumps = _means_by_switches(axes, name, f, values)
    jumps = jumps & namespace(values).isfinite(on_host(values)).all()
    if is_traced(jumps):
        return jnp.where(jumps, means, values)
    if not jumps:
        return None
    return means if is_traced(means) else cell_averages(axes, sampled)


def means_over_cells(axes: TensorAxes, name: str, f: Callable[..., Any], sampled: Sampled) -> Array:
    """The means of any function: adaptively, unless it is not known yet or its jumps may move."""
    few = np.zeros((len(axes.rules), 2), float_dtype())
    if (function := traced_on_points(name, f, few)) is not None:
        may_move = is_traced(function, axes.L) and _may_jump(function, few)
        if may_move or is_staging() or is_traced(stop_gradient((function, axes.L))):
            return _means_by_switches(axes, name, f, sampled.values)[0]
    return cell_averages(axes, sampled)


def _may_jump(function: Traced, like: np.ndarray) -> bool:
    return Switches(function, list(like), range(len(like))).may_jump


def _means_by_switches(
    axes: TensorAxes, name: str, f: Callable[..., Any], at_nodes: Array
) -> tuple[Array, Numbers]:
    """The means, and whether any switch is a jump."""
    count = len(axes.rules)
    each = _BOXES[min(count, len(_BOXES)) - 1]
    cells = np.argwhere(axes.node_set.whole_cells(axes.shape))
    corners = np.array(list(np.ndindex((each,) * count))) / each
    centres, sides, scales = [], [], axes.scales()
    for k in range(count):
        low, high = (
            in_cells(axes, k, cells[:, k, None], corners[None, :, k] + x).ravel()
            for x in (0.0, 1 / each)
        )
        centres.append((axes.origin[k] + scales[k] * (low + high) / 2).astype(float_dtype()))
        sides.append((scales[k] * (high - low)).astype(float_dtype()))
    xp = namespace(centres)
    boxes = _Boxes(xp.stack(centres), xp.stack(sides))
    function = traced_on_points(name, f, np.zeros(boxes.centres.shape, float_dtype()))
    assert function is not None
    in_boxes, gains, crossings = _over_boxes(function, boxes)
    in_boxes = watched_for_motion(in_boxes, _crossings, (function, boxes))
    means = on_host(in_boxes).reshape(len(cells), -1).mean(axis=1)
    if is_traced(gains):
        offsets = (corners + 0.5 / each - 0.5).astype(float_dtype())
        means += _shifted(axes, gains.reshape(len(cells), -1) @ offsets / len(offsets))
    jumps = on_host(stop_gradient(crossings.jumps)).any()
    return on_device(with_whole_cells(axes, means, at_nodes)), jumps


def _shifted(axes: TensorAxes, moments: Array) -> Array:
    """What whole cells exchange so that their gains have the first `moments`, as (cell, axis).

    A jump that moves adds mass where it stands, and not at the node of its cell. Without this its
    derivative would be of first order.
    """
    is_whole, total = axes.node_set.whole_cells(axes.shape), jnp.zeros(len(moments))
    cells = np.nonzero(is_whole)
    for k, rule in enumerate(axes.rules):
        lines = np.pad(np.moveaxis(is_whole, k, -1), [(0, 0)] * (is_whole.ndim - 1) + [(1, 1)])
        is_between = np.moveaxis(lines[..., :-2] & lines[..., 2:], -1, k)[cells]
        volumes = rule.weights[cells[k]].astype(float_dtype())
        flux = (
            jnp.zeros(axes.shape, moments.dtype).at[cells].set(is_between * volumes * moments[:, k])
        )
        total += (jnp.roll(flux, 1, k) - jnp.roll(flux, -1, k))[cells] / (2 * volumes)
    return total


def _crossings(x: tuple[Traced, _Boxes]) -> Crossings:
    return _over_boxes(*x)[-1]


@compiled
def _over_boxes(f: Traced, boxes: _Boxes) -> tuple[Array, Array, Crossings]:
    """The mean over each box, its gain as a jump moves, and how the switches cross it.

    The gain is zero, but its derivative is not.
    """
    (centres, sides), size = boxes, boxes.centres.shape[1]
    switches = Switches(f, list(centres), range(len(centres)))

    def switching_functions(points: Array) -> Array:
        """As (switch, box). The first is one that is nowhere near its root."""
        found = [jnp.ones((1, size))]
        for switch in switches(*points):
            if not switch.is_kink and size in (shape := switch.value.shape):
                found.append(jnp.moveaxis(switch.value, shape.index(size), -1).reshape(-1, size))
        return jnp.nan_to_num(jnp.concatenate(found), nan=1.0)

    # From the values on the faces, which neighbours share, so that their shares fit together.
    halves = np.eye(len(centres), dtype=centres.dtype)[:, :, None] * sides[None] / 2
    ahead, behind = (
        jnp.stack([switching_functions(centres + sign * x) for x in halves]) for sign in (1, -1)
    )
    middles, spans = (ahead + behind).mean(axis=0) / 2, jnp.abs(ahead - behind).sum(axis=0)
    # Far out a switching function may underflow, and the derivative divides by its square.
    is_near = (jnp.abs(middles) < spans) & (spans > jnp.finfo(spans.dtype).tiny ** 0.4)
    depths = jnp.where(is_near, middles / jnp.where(is_near, spans, 1.0), 1.0)
    nearest = jnp.argmin(jnp.abs(depths), axis=0)[None]
    depth = jnp.take_along_axis(depths, nearest, 0)[0]
    rises = jnp.take_along_axis(ahead - behind, nearest[None], 1)[:, 0]
    is_cut = jnp.abs(depth) <= 0.5 + _BESIDE
    share = jnp.where(is_cut, _share_above(depth, jnp.where(is_cut[None], rises, 1.0)), depth > 0)
    # The way across the box along which the switching function rises most.
    across = jnp.where(is_cut[None], lax.stop_gradient(jnp.sign(rises)) * sides, 0.0)

    def beside_the_root(offset: Array | float) -> Array:
        return f(*(centres + (offset - depth.clip(-0.5, 0.5))[None] * across))

    above = beside_the_root(jnp.maximum(share / 2, _BESIDE))
    below = beside_the_root(-jnp.maximum((1 - share) / 2, _BESIDE))
    near, far = (abs(beside_the_root(x) - beside_the_root(-x)) for x in (_BESIDE, 5 * _BESIDE))
    jumps = (near > _JUMP * far) & (near > _LEAST_JUMP * (abs(above) + abs(below)))
    jumps &= near > _LEAST_JUMP**2 * jnp.max(abs(above))
    slopes = (ahead - behind) / jnp.where(is_near, spans, jnp.inf)[None]
    gains = jnp.where(jumps, (share - lax.stop_gradient(share)) * (above - below), 0.0)
    return share * above + (1 - share) * below, gains, Crossings(depths, slopes, jumps)


def _share_above(depth: Array, rises: Array) -> Array:
    """The share of each box on the positive side of a linear function.

    That has these `rises` along the axes, and at the centre it is `depth` times the sum of their
    sizes. The share is the distribution function of a sum of uniform variables.
    """
    count = len(rises)
    widths = jnp.maximum(jnp.abs(rises) / jnp.abs(rises).sum(axis=0)[None], _BESIDE / count)
    corners = np.array(list(np.ndindex((2,) * count)), rises.dtype)
    heights = jnp.maximum(depth[None] + (0.5 - corners) @ widths, 0.0) ** count
    signs = (-1) ** corners.sum(axis=1)
    return signs @ heights / (math.factorial(count) * widths.prod(axis=0))
