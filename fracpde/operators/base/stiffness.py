"""∫ρ dt, for the spectral radius ρ of an operator's derivative along a solution.

An explicit solver takes about a third as many steps. It only chooses a solver, so a factor of two
does no harm. For the package's own operators it is a formula, which compiles nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.arrays import Numbers, namespace, on_host
from ..._runtime.compilation import compiled
from ...grids.base import AbstractGrid
from ...grids.size import EXPLICIT_SMOOTHING, TAIL
from .abstract import AbstractOperator

_ITERATIONS = 12
#: A tail is level once the run lasts so many times as long as mass needs to reach the last node.
_LEVEL_FROM = 10.0


def wavenumbers(grid: AbstractGrid) -> list[Numbers]:
    """For each axis, the highest that its nodes can hold between each two of them."""
    tensor = grid.tensor
    gaps = (np.diff(rule.nodes).clip(min=1e-16) for rule in tensor.rules)
    return [np.pi / (tensor.scales()[k] * x) for k, x in enumerate(gaps)]


def of_integral(
    grid: AbstractGrid,
    s: Numbers,
    p: Numbers,
    u: Numbers,
    outside: Numbers,
    rtol: Numbers,
    duration: Numbers,
) -> Numbers:
    """For (-Δ)_p^s: the highest wavenumber to the power sp, times the slope of Φ between nodes."""
    xp, picture = namespace(grid, s, p, u, outside, rtol, duration), grid.tensor.node_set.filled(u)
    extent = xp.maximum(xp.ptp(u), abs(u - outside).max() * grid.outside.is_bounded)
    size = xp.where(extent > 0, extent, 1.0)
    rates, slopes = [], []
    # At the end of a graded axis u comes to rise like the distance to the power s, however flat.
    is_graded = grid.outside.is_bounded and grid.axis_count == 1
    for axis, k in enumerate(wavenumbers(grid)):
        steps = abs(xp.diff(xp.moveaxis(picture, axis, 0), axis=0)).reshape(len(k), -1) / size
        # Below p = 2 the least difference counts, which is that at an extremum.
        least = _across_a_peak(steps.max(), s, p, rtol)
        steps = xp.maximum(steps.max(axis=1), 1 / (k * grid.tensor.scales()[axis] + 10))
        steepest = xp.maximum(steps, is_graded * (k * grid.tensor.scales()[axis] + 10) ** -s)
        rates.append((k ** (s * p) * xp.where(p < 2, least, steepest) ** (p - 2)).max())
        slopes.append((k * steps).max() / np.pi)
    # As u flattens, ρ falls for p > 2 and rises for p < 2, like a power of t.
    times = duration * xp.array(slopes).max() ** (s * p) * size ** (p - 2) + 1e-30
    power = 1 - xp.clip(2 * (p - 2), -0.3, 0.9)
    share = xp.expm1(power * xp.log1p(times)) / (power * times)
    found = xp.array(rates).max() * size ** (p - 2) * duration * share
    return xp.where(extent > 0, found, np.inf)


def _across_a_peak(step: Numbers, s: Numbers, p: Numbers, rtol: Numbers) -> Numbers:
    """The difference between the nodes at a peak, where `step` is that on its flank.

    A peak flattens to |x|^(sp/(p-1)) if the operator is infinite on a parabola. It lies somewhere
    between its two nodes, and a solver's smoothing takes over from the least differences.
    """
    xp = namespace(step, s, p, rtol)
    return xp.maximum(step ** xp.maximum(2, s * p / (p - 1)) / 4, EXPLICIT_SMOOTHING * rtol)


def of_level_tail(
    grid: AbstractGrid, s: Numbers, p: Numbers, u: Numbers, rtol: Numbers, duration: Numbers
) -> Numbers:
    """For (-Δ)_p^s with p < 2, what is added once the mass has spread to the last nodes.

    The values there then level off, and only a solver's smoothing bounds the slope of Φ.
    """
    if grid.outside.is_bounded:
        return 0.0
    xp, weights = namespace(grid, s, p, u, rtol, duration), grid.unit_weights()
    height = abs(u - grid.outside.far_value(u))
    level = (weights / weights.sum() * height).sum()
    reach = xp.array([abs(x).max() for x in grid.centred().tensor.nodes()]).max()
    crossings = duration * reach ** (-s * p)
    share = xp.minimum(crossings * level ** (p - 2) / _LEVEL_FROM, 1.0) ** 2
    smoothed_below = EXPLICIT_SMOOTHING * rtol * TAIL * grid.upper_bound(height).min()
    return xp.where((p < 2) & (level > 0), share * crossings * smoothed_below ** (p - 2), 0.0)


def of_any(op: AbstractOperator, u: Numbers, duration: Numbers) -> Numbers:
    """For a precomputed operator, from its symbol or by power iteration at `u`."""
    linear, rest = op._split()
    if rest is None:
        return duration * abs(linear.symbols()).max()
    radius = on_host(_spectral_radius(op, u))
    return duration * namespace(radius).where(radius > 0, radius, np.inf)


@compiled
def _spectral_radius(op: AbstractOperator, u: Array) -> Array:
    def iterate(v: Array, _: None) -> tuple[Array, Array]:
        growth = jnp.abs(image := jax.jvp(op.apply, (u,), (v,))[1]).max()
        return (image / jnp.where(growth > 0, growth, 1.0)).astype(v.dtype), growth

    start = np.random.default_rng(0).standard_normal(u.shape).astype(u.dtype)
    return jax.lax.scan(iterate, jnp.asarray(start), length=_ITERATIONS)[1][-2:].prod() ** 0.5
