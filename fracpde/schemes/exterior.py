"""Data outside a bounded domain: reading the user's g, and summing it up for each node.

The exterior's part of the operator at a node is ∫ Φ(u - g(y)) K(x - y) dy. The values of g are
sorted into a few dozen ranges. At each node, two values with weights stand for a range, and match
its first three moments. That is exact for a g with few values, and it has no negative weight.
For p = 2 the mean of g is enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._runtime.arrays import (
    Numbers,
    float_dtype,
    in_batches,
    is_traced,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from .._runtime.checks import finite, numeric, require
from .._runtime.warnings import warn
from ..functions.fields import Table, as_field
from ..functions.pointwise import evaluate
from ..geometry.surroundings import Surroundings
from ..grids.base import AbstractGrid
from ..grids.capabilities import HasExterior
from ..monitor import limits
from ..monitor.checks import can_check

RANGES = 32
_RANGES_AT_ONCE = 4

#: An operator's field: nothing, a number, or a function of the coordinates.
Given = Array | Callable[..., Any] | None


class Cells(NamedTuple):
    """The least, the mean and the greatest value of g in each cell of the `Surroundings`."""

    low: Numbers
    mean: Numbers
    high: Numbers


class Groups(NamedTuple):
    """What the exterior adds at each node, Σ weights·Φ(u - values), as (group, node)."""

    weights: Numbers
    values: Numbers


def checked_exterior(grid: AbstractGrid, exterior: Any) -> Given:
    """The argument `exterior`, as a field."""
    if exterior is None:
        return None
    if not isinstance(grid, HasExterior):
        raise TypeError(
            f"A `{type(grid).__name__}` covers the whole space, so there is no `exterior`. Use a "
            "`DomainGrid`, an `IntervalGrid` or a `BallGrid`."
        )
    if callable(exterior):
        return as_field("exterior", exterior, "exterior(x, ...)")
    if (number := finite("exterior", numeric("exterior", exterior))).ndim:
        raise ValueError(
            "`exterior` must be one number, or a function of the coordinates; received shape "
            f"{number.shape}."
        )
    return on_device(number)


def values_at(grid: AbstractGrid, g: Callable[..., Any], unit_points: np.ndarray) -> Numbers:
    """g at points about the grid's centre and at L = 1, with their coordinates along axis 0."""
    L = on_host(grid.L)
    points = (c + L * x for c, x in zip(grid.origin, unit_points, strict=True))
    values = evaluate("exterior", g, *(on_device(x.astype(float_dtype())) for x in points))
    return on_host(numeric("exterior", values))


def surroundings_of(grid: AbstractGrid) -> Surroundings:
    assert isinstance(grid, HasExterior)
    return grid.surroundings()


def sampled(grid: AbstractGrid, g: Callable[..., Any]) -> Cells:
    """A function g on the cells about the grid's domain."""
    if isinstance(g, Table):
        return Cells(*on_host(g.on(grid)))
    values = values_at(grid, g, surroundings_of(grid).points)
    values = require(
        values,
        namespace(values).isfinite(values).all(),
        "`exterior` must be finite everywhere outside, up to 1e12 times the size of the domain",
        "Look for a pole, for growth faster than a power, and for inf/inf or 0·inf far out.",
        shown=abs(values).max(),
    )
    low = values.min(axis=1)
    return Cells(low, low + (values - low[:, None]).mean(axis=1), values.max(axis=1))


def read(grid: AbstractGrid, given: Given, s: Numbers, p: Numbers) -> Cells | Numbers:
    """The `Cells` of a function, or else the constant. The last cells allow for g's growth."""
    if not callable(given):
        return on_host(np.zeros((), float_dtype()) if given is None else given)
    cells, around = sampled(grid, given), surroundings_of(grid)
    s, p, known = on_host((s, p, stop_gradient(cells)))
    xp = namespace(cells, s, p)
    sizes = xp.maximum(abs(known.low), abs(known.high))
    inner = xp.maximum(sizes[around.inner].max(), sizes[around.near].max())
    ratio = sizes[around.outermost].max() / xp.where(inner > 0, inner, xp.inf)
    power = xp.log(xp.maximum(ratio, 1.0)) / around.span
    room = 1 - power * (p - 1) / (s * p)
    limit = "" if is_traced(s, p) else f" = {s * p / (p - 1):.3g}"
    room = require(
        room,
        room > 1e-3,
        f"`exterior` must grow more slowly than r to the power sp/(p-1){limit}, to be integrable",
        "Cut it off far away, or raise s.",
        shown=None if is_traced(power) else f"growth like the power {power:.3g}",
    )
    is_last = np.isin(np.arange(len(sizes)), around.outermost)
    return Cells(*(xp.where(is_last, room ** (-1 / (p - 1)), 1.0) * x for x in cells))


def check_layer(grid: AbstractGrid, data: Any) -> None:
    """Warn of a g that jumps just beyond the boundary, where the nodes cannot tell how far."""
    if not isinstance(data, Cells) or not can_check(data := stop_gradient(data)):
        return
    around, means = surroundings_of(grid), np.asarray(data.mean)
    bends = np.abs(np.diff(means[around.layer], 2, axis=0)).max(axis=0)
    is_abrupt = bends > limits.JUMP_OUTSIDE * np.ptp(means[around.near])
    if is_abrupt.sum() > max(8, limits.ALONG_THE_BOUNDARY * is_abrupt.size):
        warn(
            f"Along {is_abrupt.mean():.0%} of the boundary, `exterior` changes abruptly within a "
            "cell of it, which the lattice cannot resolve: u may be off by all of that change. "
            "Raise N, or if the jump is meant to lie on the boundary, put it there.",
            of_grid=True,
        )


def values_near(grid: AbstractGrid, given: Given) -> Numbers:
    """g at the centres of the cells near the domain, without derivatives; or its constant."""
    if not callable(given):
        return on_host(stop_gradient(0.0 if given is None else given))
    around = surroundings_of(grid)
    if isinstance(given, Table):
        return sampled(grid, given).mean[around.near]
    return on_host(stop_gradient(values_at(grid, given, around.points[:, around.near, 0])))


def closed_over(grid: AbstractGrid, given: Given) -> Any:
    """A value that is traced if any number that g uses is."""
    if not callable(given) or isinstance(given, Table):
        return ()
    return values_at(grid, given, np.full((grid.axis_count, 1), 3.0))


def composed(phi: Callable[..., Any], given: Given) -> Given:
    """φ(g)."""
    if not callable(given):
        return None if given is None else evaluate("phi", phi, given.reshape(1))[0]
    return jax.tree_util.Partial(_composed, phi, given)


def _composed(phi: Callable[..., Any], g: Callable[..., Any], *coords: Any) -> Any:
    return evaluate("phi", phi, evaluate("exterior", g, *coords))


def grouped(
    integrate: Callable[[Numbers], Numbers], cells: Cells, near: np.ndarray, count: int, *used: Any
) -> Groups:
    """The exterior's part for `count` ranges. `used` are the arrays on which `integrate` depends.

    That takes functions on the cells, as rows, to their integrals against the kernel of each node.
    """
    xp = namespace(cells, used)
    if count == 1:
        level = cells.mean[near[0]]  # so that a constant stays exact
        weights, moments = integrate(xp.stack([xp.ones_like(cells.mean), cells.mean - level]))
        return Groups(weights[None], (level + moments / weights)[None])
    # A cell counts as two values, with the mean that it has. That is exact at a jump.
    ends, gap = xp.stack([cells.low, cells.high]), cells.high - cells.low
    upper = xp.where(gap > 0, (cells.mean - cells.low) / xp.where(gap > 0, gap, 1.0), 0.0)
    shares, known = xp.stack([1 - upper, upper]), on_host(stop_gradient(ends))
    labels = _labels(known, known[:, near], count)

    def some_groups(numbers: Numbers) -> Groups:
        belongs = labels[None] == numbers[:, None, None]
        is_empty = ~belongs.any(axis=(1, 2))
        low, high = (
            xp.where(
                is_empty,
                known[0, near[0]],
                sign * xp.where(belongs, sign * known[None], xp.inf).min(axis=(1, 2)),
            )[:, None]
            for sign in (1, -1)
        )
        masses, width = belongs * shares[None], high - low
        above = (ends[None] - low[..., None]) / xp.where(width > 0, width, 1.0)[..., None]
        rows = xp.concatenate([masses, masses * above, masses * above**2]).sum(axis=1)
        m0, m1, m2 = xp.split(integrate(rows), 3)
        # Radau's rule, with one value at `low`. A range of one value has only the other.
        weights = _within(xp.where(width > 0, m1 * _ratio(m1, m2), m0), 0.0, xp.maximum(m0, 0.0))
        values = low + xp.where(width > 0, width * _ratio(m2, m1), _ratio(m1, m0))
        return Groups(
            weights=xp.stack([xp.maximum(m0, 0.0) - weights, weights], axis=1),
            values=xp.stack([low + 0 * m0, _within(values, low, high)], axis=1),
        )

    found = in_batches(some_groups, np.arange(count), _RANGES_AT_ONCE, cells, used)
    return Groups(*(x.reshape(2 * count, -1) for x in found))


def _ratio(a: Numbers, b: Numbers) -> Numbers:
    xp, is_seen = namespace(a, b), b > np.finfo(b.dtype).tiny ** 0.4
    return xp.where(is_seen, a, 0.0) / xp.where(is_seen, b, 1.0)


def _within(x: Numbers, low: Numbers, high: Numbers) -> Numbers:
    """`x` with its own derivatives, but within bounds that only rounding makes it pass."""
    known = on_host(stop_gradient(x))
    return namespace(known, low, high).clip(known, *stop_gradient((low, high))) + (x - known)


def _labels(values: Numbers, near: Numbers, count: int) -> Numbers:
    """Ranges of about equal width for the values `near` the domain, and ever wider beyond it."""
    xp = namespace(values)
    middle, width = (near.max() + near.min()) / 2, xp.ptp(near)
    width = xp.where(width > 0, width, xp.where(xp.ptp(values) > 0, xp.ptp(values), 1.0))
    position = xp.arcsinh(xp.arcsinh((values - middle) / width))
    extent = xp.where(xp.ptp(position) > 0, xp.ptp(position), 1.0)
    return xp.minimum(count * (position - position.min()) / extent, count - 1).astype(int)
