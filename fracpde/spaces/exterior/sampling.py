"""A function g on the cells about a domain. Where it is not smooth, cells are halved into boxes.

That finds the place of a jump, and the mass of a pole or of a narrow source. All shapes are fixed
beforehand, so the same boxes are found under `jit`. They do not depend on s or p.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..._core.arrays import (
    float_dtype,
    in_batches,
    is_staging,
    is_traced,
    namespace,
    on_host,
    replaced_at,
    stop_gradient,
)
from ..._core.compilation import compiled
from ..._core.types import Numbers
from .surroundings import Surroundings

#: g, from coordinates about the centre of the domain and at L = 1.
Function = Callable[..., Numbers]

#: All points are moved by this share of a cell, so that none falls on a pole at a round coordinate.
SHIFT = 1e-7
#: A box is rough if a cubic misses g by more than this share of its range there.
_ROUGH = 3e-3
#: It is left alone if its error is below this share of the integral of |g|.
_NEGLIGIBLE = 1e-9
#: g is called on so many points at a time. Calls of one shape compile nothing new.
_POINTS_AT_ONCE = 100_000


class _Plan(NamedTuple):
    """The `panels` of Boole's rule along each axis of a box, and the effort of the search.

    It takes up the worst `cells`, and in each of its `rounds` halves the worst `boxes`. The cells
    and the rounds grow with the fineness of the surroundings.
    """

    panels: int
    cells: int
    rounds: int
    boxes: int


_PLANS = {1: _Plan(32, 64, 32, 16), 2: _Plan(1, 2048, 64, 128)}


class Values(NamedTuple):
    """Two values that stand for g in each cell or box, and the mean of g, which fixes their shares.

    They are Gauss's rule for the distribution of g there, so they are exact at a jump.
    """

    low: Numbers
    mean: Numbers
    high: Numbers


class Boxes(NamedTuple):
    """Parts of `cells`, with `middles` and `widths` in their own coordinates, as (box, axis)."""

    cells: Numbers
    middles: Numbers
    widths: Numbers

    @property
    def volumes(self) -> Numbers:
        """Their shares of their cells. That is 0 for a box that is not in use."""
        return self.widths.prod(axis=1)


class Samples(NamedTuple):
    """The `values` of g and the `errors` of their means, in all cells and then in the `boxes`.

    A cell that has boxes is replaced by them. `boxes` is `None` for a table of a file up to format
    6, which has the first layout of the cells.
    """

    values: Values
    errors: Numbers
    boxes: Boxes | None

    def homes(self) -> Numbers:
        """For each cell and box, the cell."""
        cells = np.arange(self.cell_count)
        if self.boxes is None:
            return cells
        return namespace(self.boxes).concatenate([cells, self.boxes.cells])

    def volumes(self) -> Numbers:
        """For each cell and box, the share of a cell that it stands for."""
        ones = np.ones(self.cell_count, float_dtype())
        if self.boxes is None:
            return ones
        xp, volumes = namespace(self.boxes), self.boxes.volumes
        halved = xp.where(volumes > 0, self.boxes.cells, len(ones))
        return xp.concatenate([replaced_at(np.r_[ones, 0], halved, 0)[:-1], volumes])

    @property
    def cell_count(self) -> int:
        return len(self.errors) - (0 if self.boxes is None else len(self.boxes.cells))


class _Look(NamedTuple):
    """g in some boxes. `errors` are 0 where it is smooth, and `axes` are those to halve."""

    values: Values
    errors: Numbers
    axes: Numbers


def samples_of(g: Function, around: Surroundings) -> Samples:
    """Those of a function, with its derivatives."""
    plan = _PLANS[around.axes]
    cells = _looked_at(g, around, _whole(np.arange(around.size), around.axes))
    known = on_host(stop_gradient(cells))
    xp, weights = namespace(known), importance(around, known.values)
    # A point beside a pole can make a mean huge, but not the lesser of the two values.
    floor = _NEGLIGIBLE * weights @ xp.minimum(abs(known.values.low), abs(known.values.high))
    priorities = _above(floor, weights * known.errors)
    if not (is_traced(priorities) or priorities.any()):
        return Samples(cells.values, known.errors, _whole(np.arange(0), around.axes))
    worst = _largest(priorities, round(plan.cells * max(around.fineness, 1.0)))
    start = _whole(worst, around.axes)
    start = start._replace(widths=start.widths * (priorities[worst] > 0)[:, None])
    search = _Search(lambda *x: on_host(stop_gradient(g(*x))), around, weights, floor)
    boxes = search.run(start, priorities[worst], known.axes[worst])
    inside = _looked_at(g, around, boxes)
    values, errors = jax.tree.map(lambda *x: namespace(x).concatenate(x), cells[:2], inside[:2])
    return Samples(values, on_host(stop_gradient(errors)), boxes)


def growth_of(around: Surroundings, values: Values) -> Numbers:
    """The power of the distance like which a known g grows far out, or 0 if it does not."""
    xp = namespace(values)
    sizes = xp.maximum(abs(values.low), abs(values.high))
    inner = xp.maximum(sizes[around.inner].max(), abs(values.mean[around.near]).mean())
    ratio = sizes[around.outermost].max() / xp.where(inner > 0, inner, xp.inf)
    return xp.log(xp.maximum(ratio, 1.0)) / around.span


def importance(around: Surroundings, values: Values) -> Numbers:
    """For each cell, about its share in u, for a small s that allows for the growth of g."""
    d = around.distances
    return around.extents * d**-0.5 * (1 + d) ** (-1 - growth_of(around, values))


def _above(floor: Numbers, errors: Numbers) -> Numbers:
    """The errors, with 0 for those that are negligible or NaN."""
    return namespace(floor, errors).where(errors > floor, errors, 0.0)


def _whole(cells: Numbers, axes: int) -> Boxes:
    zeros = np.zeros((len(cells), axes), float_dtype())
    return Boxes(cells.astype(np.int32), zeros, zeros + 1)


def _largest(priorities: Numbers, count: int) -> Numbers:
    """The indices of the largest. Of equal ones, the first."""
    if is_traced(priorities):
        return jax.lax.top_k(priorities, count)[1]
    positive = np.flatnonzero(priorities > 0)
    ranked = positive[np.argsort(-priorities[positive], kind="stable")]
    return np.r_[ranked, np.flatnonzero(~(priorities > 0))[:count]][:count]


class _Pool(NamedTuple):
    """The boxes of a search, how urgently each is to be halved, and along which axis."""

    boxes: Boxes
    priorities: Numbers
    axes: Numbers


class _Search(NamedTuple):
    """`g` has no derivatives here, and `weights` are the importance of the cells.

    An error that, with its weight, is below the `floor` is left alone.
    """

    g: Function
    around: Surroundings
    weights: Numbers
    floor: Numbers

    def run(self, boxes: Boxes, priorities: Numbers, axes: Numbers) -> Boxes:
        plan = _PLANS[self.around.axes]
        rounds = round(plan.rounds * max(self.around.fineness, 1.0))
        slots = len(axes) + np.arange(rounds * plan.boxes).reshape(rounds, -1)

        def with_room(x: Numbers) -> Numbers:
            return namespace(priorities).pad(x, [(0, slots.size)] + [(0, 0)] * (x.ndim - 1))

        pool = jax.tree.map(with_room, _Pool(boxes, priorities, axes))
        if is_traced(pool):
            return jax.lax.scan(lambda *x: (self._halved(*x), None), pool, slots)[0].boxes
        for free in slots:
            if pool.priorities.any():
                pool = self._halved(pool, free)
        return pool.boxes

    def _halved(self, pool: _Pool, free: Numbers) -> _Pool:
        """One half of each of the worst boxes takes its place, and the other a `free` one."""
        # Of equal priorities the first are taken, so none of the `worst` is among the `free`.
        xp, worst = namespace(pool), _largest(pool.priorities, len(free))
        before = jax.tree.map(lambda x: x[xp.concatenate([worst, free])], pool)
        (cells, middles, widths), priorities, axes = jax.tree.map(lambda x: x[worst], pool)
        is_cut = axes[:, None] == np.arange(self.around.axes)[None]
        offsets, widths = is_cut * widths / 4, xp.where(is_cut, widths / 2, widths)
        halves = Boxes(
            cells=xp.tile(cells, 2),
            middles=xp.concatenate([middles - offsets, middles + offsets]),
            widths=xp.tile(widths, (2, 1)),
        )
        values, errors, axes = _look(self.g, self.around, halves)
        errors = errors * self.weights[halves.cells] * halves.volumes
        after = _Pool(halves, _above(self.floor, errors), axes)
        # A box stays as it is if the search has come so close to a pole that it has hit it.
        is_done = xp.tile((priorities > 0) & xp.isfinite(values.mean).reshape(2, -1).all(axis=0), 2)

        def updated(whole: Numbers, before: Numbers, after: Numbers) -> Numbers:
            chosen = xp.where(is_done.reshape(-1, *[1] * (after.ndim - 1)), after, before)
            return replaced_at(whole, xp.concatenate([worst, free]), chosen.astype(whole.dtype))

        return jax.tree.map(updated, pool, before._replace(priorities=0 * before.priorities), after)


def _looked_at(g: Function, around: Surroundings, boxes: Boxes) -> _Look:
    """`_look` in batches, which all have one shape."""
    size = _POINTS_AT_ONCE // (4 * _PLANS[around.axes].panels + 1) ** around.axes
    count = len(boxes.cells)
    rows = np.arange(count + -count % size).clip(max=count - 1)
    padded = jax.tree.map(lambda x: x[rows], boxes)
    if is_staging() or is_traced(boxes):
        found = in_batches(functools.partial(_look, g, around), padded, size)
    else:
        batches = (
            jax.tree.map(lambda x, k=k: x[k : k + size], padded) for k in range(0, count, size)
        )
        looks = (_look(g, around, batch) for batch in batches)
        found = jax.tree.map(lambda *x: namespace(x).concatenate(x), *looks)
    return jax.tree.map(lambda x: x[:count], found)


def _look(g: Function, around: Surroundings, boxes: Boxes) -> _Look:
    fractions, axes = _rule(_PLANS[around.axes].panels).fractions, range(around.axes)
    offsets = [
        (SHIFT + boxes.middles[:, k, None] + boxes.widths[:, k, None] * fractions[None]).reshape(
            -1, *(len(fractions) if j == k else 1 for j in axes)
        )
        for k in axes
    ]
    values = g(*around.points(boxes.cells.reshape(-1, *[1 for _ in axes]), *offsets))
    spreads = namespace(boxes).asarray(around.spreads)[boxes.cells].astype(values.dtype)
    if is_traced(values, boxes):
        return compiled(_summary)(values, spreads, boxes.widths)
    with np.errstate(all="ignore"):  # a g that is not finite is refused later
        return _summary(values, spreads, boxes.widths)


class _Rule(NamedTuple):
    """Boole's, whose points include the ends, and stay points of the two halves of a box."""

    fractions: np.ndarray
    weights: np.ndarray
    #: From values at the points to the coefficients of what a cubic leaves of them.
    residual: np.ndarray


@functools.cache
def _rule(panels: int) -> _Rule:
    fractions, weights = np.linspace(-0.5, 0.5, 4 * panels + 1), np.r_[[14, 32, 12, 32] * panels, 7]
    weights[0] = 7
    beyond_cubics = np.linalg.qr(np.vander(fractions, 4), "complete")[0][:, 4:]
    return _Rule(fractions, weights / weights.sum(), beyond_cubics)


def _summary(values: Numbers, spreads: Numbers, widths: Numbers) -> _Look:
    """From g at the points of each box, with an axis of the array for each of the box's."""
    xp, axes, panels = namespace(values, spreads, widths), values.ndim - 1, values.shape[-1] // 4
    rule, flat = _rule(panels), values.reshape(len(values), -1)
    known = stop_gradient(flat)
    least, most = known.min(axis=1), known.max(axis=1)
    eps = np.finfo(values.dtype).eps
    varies = most - least > eps**0.6 * xp.maximum(most, -least)
    extent, centre = xp.where(varies, most - least, 1.0), flat[:, flat.shape[1] // 2]
    shares = (flat - centre[:, None]) / extent[:, None]
    weights = functools.reduce(np.kron, [rule.weights] * axes).astype(values.dtype)
    mean = shares @ weights
    deviations = shares - mean[:, None]
    squares = deviations * deviations
    variance, skew = xp.where(varies, squares @ weights, 1.0), (squares * deviations) @ weights
    tilt = skew / (2 * variance)
    half = xp.sqrt(tilt * tilt + variance)

    misfits = xp.stack(_misfits(stop_gradient(shares).reshape(values.shape), rule), axis=1)
    misfit = xp.sqrt(misfits.sum(axis=1))
    is_rough = varies & (misfit > _ROUGH)
    spreads = xp.where(is_rough, 1.0, spreads)
    mean = centre + extent * spreads**2 * mean
    low, high = (mean + varies * extent * spreads * (tilt + x) for x in (-half, half))
    # Only rounding makes them pass the range of g.
    low, high = (x + stop_gradient(xp.clip(x, least, most) - x) for x in (low, high))
    return _Look(
        values=Values(low, mean, high),
        errors=xp.where(is_rough, misfit * extent / panels**0.5, 0.0),
        axes=(misfits * widths**2).argmax(axis=1).astype(np.int32),
    )


def _misfits(values: Numbers, rule: _Rule) -> list[Numbers]:
    """For each axis of the boxes, the mean square of what cubics along it leave of the values."""
    xp, flat, axes = namespace(values), values.reshape(len(values), -1), values.ndim - 1
    found = []
    for k in range(axes):
        factors = [rule.residual if j == k else np.eye(len(rule.weights)) for j in range(axes)]
        parts = flat @ functools.reduce(np.kron, factors).astype(flat.dtype)
        found.append(xp.einsum("ij,ij->i", parts, parts) / flat.shape[1])
    return found
