"""The exterior's part of the operator at a node, ∫ Φ(u - g(y)) K(x - y) dy, as a short sum.

For p = 2 the mean of g is enough. Otherwise the values of g are sorted into a few dozen ranges. At
each node, two values with positive weights stand for a range. With g = a + bz/(1-z),

    Φ(u - g) = (1-z)^(1-p) Φ((u - a)(1-z) - bz),

whose last factor is bounded, however large g is. So the two values are Radau's rule in z, for the
measure (1-z)^(1-p) K dy. That is exact for a g with few values, and for a g far above u it has the
first three terms in u/g right. So the two sides of an odd g that grows cancel as they should.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import combined_at, in_batches, namespace, on_host, stop_gradient
from ..._core.types import Number, Numbers
from .data import ExteriorData
from .surroundings import Surroundings

#: The number of ranges at the reference N, by the number of axes. Their error is of third order.
_RANGES = {1: 64, 2: 48}
_RANGES_AT_ONCE = 4
_BINS = 4096
#: Beside those that follow the kernel, so many more ranges in proportion are spread evenly.
_EVEN_SHARE = 0.15
#: The logarithm of the largest factor (1-z)^(1-p), over that of the largest number there is.
LARGEST_FACTOR = 0.85

#: From functions on the cells and boxes, as rows, to their integrals against each node's kernel.
Integrate = Callable[[Numbers], Numbers]


class Groups(NamedTuple):
    """What the exterior adds at each node, Σ weights·Φ(u - values), as (group, node)."""

    weights: Numbers
    values: Numbers


def averaged(integrate: Integrate, data: ExteriorData) -> Groups:
    """The one group for p = 2."""
    mean, volumes = data.values.mean, data.volumes
    level = mean[0]  # so that a constant stays exact
    rows = namespace(data).stack([volumes, volumes * (mean - level)])
    weights, moments = integrate(rows)
    return Groups(weights[None], (level + moments / weights)[None])


def grouped(
    integrate: Integrate, data: ExteriorData, around: Surroundings, p: Numbers, *used: Numbers
) -> Groups:
    """The groups for any p. `used` are the arrays on which `integrate` depends."""
    xp, (low, mean, high) = namespace(data, p, used), data.values
    ranges = _RANGES[around.axes] * around.fineness ** (2 / 3)
    count = _RANGES_AT_ONCE * round(ranges / _RANGES_AT_ONCE)
    ends, gap = xp.stack([low, high]), high - low
    upper = _within(xp.where(gap > 0, (mean - low) / xp.where(gap > 0, gap, 1.0), 0.0), 0.0, 1.0)
    masses = xp.stack([1 - upper, upper]) * data.volumes[None]
    known = on_host(stop_gradient(ends))
    labels = _labels((known - data.level) / data.width, data.closeness, count)
    a, b, top = _maps(known, labels, count, data)
    beyond = (ends - a[labels]) / b[labels]  # z/(1-z)
    most = LARGEST_FACTOR * np.log(np.finfo(ends.dtype).max)
    masses = masses * xp.exp(xp.minimum((p - 1) * xp.log1p(beyond), most))
    y = beyond / (1 + beyond) / xp.where(top > 0, top, 1.0)[labels]
    moments = xp.stack([masses, masses * y, masses * y * y])

    def some_groups(numbers: Numbers) -> Groups:
        belongs = labels[None] == numbers[:, None, None]
        rows = moments[:, None, 0] * belongs[None, :, 0] + moments[:, None, 1] * belongs[None, :, 1]
        m0, m1, m2 = xp.split(integrate(rows.reshape(3 * len(numbers), -1)), 3)
        start, scale, end = (xp.asarray(x)[numbers][:, None] for x in (a, b, top))
        # One value lies at z = 0. A range of one value has only the other.
        weights = _within(xp.where(end > 0, m1 * _ratio(m1, m2), m0), 0.0, xp.maximum(m0, 0.0))
        z = _within(xp.where(end > 0, end * _ratio(m2, m1), _ratio(m1, m0)), 0.0, end)
        return Groups(
            weights=xp.stack([xp.maximum(m0, 0.0) - weights, weights * (1 - z) ** (p - 1)], axis=1),
            values=xp.stack([start + 0 * m0, start + scale * z / (1 - z)], axis=1),
        )

    found = in_batches(some_groups, np.arange(count), _RANGES_AT_ONCE, data, p, used)
    return Groups(*(x.reshape(2 * count, -1) for x in found))


def _labels(values: Numbers, closeness: Numbers, count: int) -> Numbers:
    """The ranges of pairs of values of size about 1. They are narrow where the kernel is steep.

    The values go into fine bins first, which widen far out. The ranges then share out the square
    root of each bin's `closeness`, so that one frequent value does not take up many of them.
    """
    xp = namespace(values, closeness)
    position = xp.arcsinh(xp.arcsinh(values))
    extent = xp.where(xp.ptp(position) > 0, xp.ptp(position), 1.0)
    bins = xp.minimum(_BINS * (position - position.min()) / extent, _BINS - 1).astype(int)
    density = combined_at("add", np.zeros(_BINS), bins.ravel(), xp.tile(closeness, 2)) ** 0.5
    density = density / density.sum() + _EVEN_SHARE / _BINS
    reached = (xp.cumsum(density) - density / 2) / (1 + _EVEN_SHARE)
    return (count * reached).astype(int)[bins]


def _maps(values: Numbers, labels: Numbers, count: int, data: ExteriorData) -> tuple[Numbers, ...]:
    """For each range, a, b and the largest z. The value at z = 0 is the nearest to the level."""
    xp, nothing = namespace(values), np.full(count, np.inf)
    values, labels = values.ravel(), labels.ravel()
    low, high = (sign * combined_at("min", nothing, labels, sign * values) for sign in (1, -1))
    low, high = (xp.where(low <= high, x, values[0]) for x in (low, high))
    is_above = low + high >= 2 * data.level
    a = xp.where(is_above, low, high)
    reach = abs(a - data.level) + data.width
    top = xp.minimum((high - low) / (high - low + reach), 1 - np.finfo(values.dtype).eps)
    return a, xp.where(is_above, reach, -reach), top


def _ratio(a: Numbers, b: Numbers) -> Numbers:
    xp, is_seen = namespace(a, b), b > np.finfo(b.dtype).tiny ** 0.4
    return xp.where(is_seen, a, 0.0) / xp.where(is_seen, b, 1.0)


def _within(x: Numbers, low: Number, high: Number) -> Numbers:
    """`x` with its own derivatives, but within bounds that only rounding makes it pass."""
    known = on_host(stop_gradient(x))
    return namespace(known, low, high).clip(known, *stop_gradient((low, high))) + (x - known)
