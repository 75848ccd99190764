"""Levels that follow u, and Φ(u_i - u_j) as a cubic spline in both nodes' positions among them.

With increasing control values c_a, the spline v(η) = Σ c_a B_a(η) maps 0 ≤ η ≤ Q - 3 onto the
range of u. Node i stands at the η with v(η) = u_i, and has the weights ψ_a = B_a(η), four of which
are not zero. Then Φ(u_i - u_j) ≈ Σ_ab ψ_a(i) Φ̃_ab ψ_b(j), with no error if Φ is linear.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.arrays import is_perturbed, namespace
from ..._core.rules import differentiated_by
from ..._core.types import Number, Numbers
from ..nonlinearity.power import Power

#: How fast the wanted spacing may grow, in proportion, over each cell of distance from a node.
GROWTH = 0.7
#: The default levels grow once their spacing is this share of that which would be worth a warning.
HEADROOM = 0.8
_SAMPLES = 2046  # nodes that place the levels, beside the two extremes
_INDEX_BITS = 11
_MARGIN = 0.3  # levels that lie beyond either end of the range
_PENALTY = 0.1  # on the curvature of the levels' response, where a node has the weight 1
_LEVEL = 1e-9  # u that varies by less than this share of its size is constant


class Levels(NamedTuple):
    """The control values, and how many cells there are from one to the next."""

    values: Array
    cells: Array


def choose_levels(u: Array, count: int, floor: Array, least_cells: Array) -> Levels:
    """`count` levels, at equal steps of ∫ dv/σ(v), with σ(v) = min_i (ε_i + GROWTH·|v - u_i|).

    ε_i is the jump from node i to its neighbours, plus `floor`. So a level stands every cell or
    two, in the core, at each extremum and in the tails alike, and moves continuously with u.
    Levels closer than `least_cells` would bring back the streaks of the kink in Φ.
    """
    v, spacing, up, reached = _wanted_spacing(u, floor)
    cells = jnp.maximum(reached[-1] / (count - 3 - 2 * _MARGIN), least_cells)
    targets = (np.arange(-1, count + 1) - 1 - _MARGIN) * cells
    k = jnp.clip(jnp.searchsorted(reached, targets, method="compare_all") - 1, 0, len(up) - 1)
    k = jnp.where(targets - reached[k] > up[k], k + 1, k)
    distance = targets - reached[k]
    # Beyond the range, the spacing stays as it is at the end.
    beyond = (targets < 0) | (targets > reached[-1])
    grown = jnp.sign(distance) * jnp.expm1(GROWTH * jnp.abs(distance)) / GROWTH
    c = v[k] + spacing[k] * jnp.where(beyond, distance, grown)
    return Levels((c[:-2] + 4 * c[1:-1] + c[2:]) / 6, cells)


def levels_needed(u: np.ndarray, count: int, floor: float, most_cells: float) -> int:
    """`count`, or more if so many levels of a known `u` would lie over `most_cells` apart."""
    if not np.ptp(u) > _LEVEL * np.abs(u).max():
        return count
    cells = _wanted_spacing((u - u.min()) / np.ptp(u), floor).reached[-1] / (
        count - 3 - 2 * _MARGIN
    )
    return 8 * math.ceil(count * cells / (4 * most_cells)) if cells > most_cells else count


def too_few(count: int, needed: int) -> str | None:
    """A warning, if `count` levels are fewer than are `needed`."""
    if count >= needed:
        return None
    return (
        f"{count} levels are too few for this u, which has many extrema, plateaus or scales. Pass "
        f"`levels={needed}`."
    )


class _Spacing(NamedTuple):
    """σ at ascending samples `v` of u, and ∫ dv/σ: `up` to each ridge, and in all to each `v`."""

    v: Numbers
    spacing: Numbers
    up: Numbers
    reached: Numbers


def _wanted_spacing(u: Numbers, floor: Number) -> _Spacing:
    xp, flat = namespace(u), u.ravel()
    argsort, cummin = (_argsort, lax.cummin) if xp is jnp else (np.argsort, np.minimum.accumulate)
    nodes = xp.concatenate([_sampled_nodes(u.size), xp.stack([flat.argmin(), flat.argmax()])])
    nodes = nodes[argsort(flat[nodes])][:, None]
    strides = np.tile(u.size // np.cumprod(u.shape), 2)[None]
    signs, lengths = np.repeat([[-1, 1]], u.ndim, 1), np.tile(u.shape, 2)[None]
    position = nodes // strides % lengths + signs
    neighbours = xp.where((position >= 0) & (position < lengths), nodes + signs * strides, nodes)
    v = flat[nodes[:, 0]]
    jump = xp.sqrt(xp.sum((flat[neighbours] - v[:, None]) ** 2, axis=1) / 2) + floor
    rising, falling = cummin(jump - GROWTH * v), cummin((jump + GROWTH * v)[::-1])[::-1]
    spacing = xp.minimum(rising + GROWTH * v, falling - GROWTH * v)
    # Between two samples σ rises to a ridge, and falls again.
    ridge = (spacing[1:] + spacing[:-1] + GROWTH * xp.diff(v)) / 2
    up, down = (xp.log(ridge / side) / GROWTH for side in (spacing[:-1], spacing[1:]))
    return _Spacing(v, spacing, up, xp.concatenate([xp.zeros(1), xp.cumsum(up + down)]))


@functools.lru_cache(maxsize=16)
def _sampled_nodes(size: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(size)[:_SAMPLES])


def _argsort(v: Array) -> Array:
    """XLA sorts one array of integers ten times as fast as anything else, so pack the index in."""
    bits = jnp.iinfo(jnp.result_type(int)).bits - 2 - _INDEX_BITS
    low, extent = jnp.min(v), jnp.ptp(v)
    keys = ((v - low) / jnp.where(extent > 0, extent, 1.0) * 2.0**bits).astype(int)
    packed = (keys << _INDEX_BITS) | jnp.arange(len(v))
    return lax.sort(packed, is_stable=False) & (2**_INDEX_BITS - 1)


def basis(t: Array) -> list[Array]:
    """The four B-splines that are not zero at the fraction `t` of an interval."""
    r = 1 - t
    return [r**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - r * r * (1 - r / 2), t**3 / 6]


def locate(u: Array, c: Array) -> tuple[Array, Array]:
    """The interval and the fraction of it at which v(η) = u. Only the second has derivatives."""
    knots, known = (c[:-2] + 4 * c[1:-1] + c[2:]) / 6, lax.stop_gradient(u)
    index = jnp.searchsorted(knots[1:-1], known, method="scan")
    bend = c[:-2] - 2 * c[1:-1] + c[2:]
    cubics = knots, (c[2:] - c[:-2]) / 2, bend / 2, jnp.diff(bend) / 6
    c0, c1, c2, c3 = (x[index] for x in cubics)
    t = lax.stop_gradient(jnp.clip((known - c0) / (c1 + c2 + c3), 0, 1))
    # The last two of Newton's steps carry the first and the second derivatives.
    cubic = u, c0, c1, c2, c3
    for target, c0, c1, c2, c3 in [lax.stop_gradient(cubic)] * 3 + [cubic] * 2:
        t -= (c0 - target + t * (c1 + t * (c2 + t * c3))) / (c1 + t * (2 * c2 + 3 * t * c3))
    return index, t


def _following_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    c, u = lax.stop_gradient(primals)
    if not is_perturbed(tangents[1]):
        return following(*primals), jnp.zeros_like(c)
    index, fraction = locate(u, c)
    rows, psi = index[:, None] + np.arange(4)[None], jnp.stack(basis(fraction), axis=1)
    products = jax.ops.segment_sum(psi[:, :, None] * psi[:, None, :], index, len(c) - 3)
    first = np.arange(len(c) - 3)[:, None] + np.arange(4)[None]
    gram = jnp.zeros((len(c), len(c))).at[first[:, :, None], first[:, None, :]].add(products)
    moments = jnp.zeros_like(c).at[rows].add(psi * tangents[1][:, None])
    return following(*primals), response(c, gram) @ moments


@differentiated_by(_following_jvp)
def following(c: Array, u: Array) -> Array:
    """The control values `c`, with the derivative by which they follow the flat values `u`."""
    return c


def response(c: Array, gram: Array) -> Array:
    """The matrix from ψᵀ du to the change of `c` that best keeps each node in its place.

    `gram` is ψᵀψ. Were the levels held fixed, a derivative would need Φ', which for p < 2 is
    infinite at 0, and which the spline follows far worse than Φ. The fit is by least squares. Where
    levels have few nodes, a penalty on its curvature settles it. So du = a·u + b is met exactly.
    """
    gaps, identity = jnp.diff(c), np.eye(len(c))
    slopes = np.diff(identity, axis=0) / gaps[:, None]
    bends = jnp.diff(slopes, axis=0) * jnp.minimum(gaps[1:], gaps[:-1])[:, None]
    for_a_constant = 100 * jnp.finfo(c.dtype).eps * jnp.max(gram)  # which leaves the slope open
    return jnp.linalg.inv(gram + _PENALTY * bends.T @ bends + for_a_constant * identity)


@functools.cache
def _collocation(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The knots and the middle of each end interval: B there, B⁻¹, and which are a knot apart."""
    points = np.r_[0, 0.5, np.arange(1, count - 3), count - 3.5, count - 3]
    first, B = np.minimum(points.astype(int), count - 4), np.zeros((count, count))
    for k, values in enumerate(basis(points - first)):
        B[np.arange(count), first + k] = values
    return B, np.linalg.inv(B), np.abs(points[:, None] - points) == 1


def coefficients(c: Array, margins: Array, power: Power, kink: Array) -> Array:
    """The antisymmetric Φ̃ = B⁻¹ Φ(v_a - v_b) B⁻ᵀ, with Φ(d) = d (d² + margins²)^(p/2-1).

    Samples of Φ misjudge its integral against a smooth function by 2ζ(-p) times that function's
    slope. Weighting neighbouring levels by 1 + `kink` cancels that.
    """
    B, inverse, beside = _collocation(len(c))
    d = (B @ c)[:, None] - (B @ c)[None, :]
    values = d * power(d * d + margins * margins) * (1 + kink * beside)
    found = inverse @ values @ inverse.T
    return (found - found.T) / 2
