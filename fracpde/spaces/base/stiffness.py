"""∫ρ dt, for the spectral radius ρ of an operator's derivative along a solution.

An explicit solver takes about a third as many steps. It only chooses a solver, so a factor of two
does no harm. For the package's own operators it is a formula, which compiles nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import magnitude, namespace, on_host
from ..._core.compilation import compiled
from ..._core.types import Number, Numbers
from ...linalg.power import power_iteration
from .discretised import AbstractDiscretised
from .grid import AbstractGrid
from .size import EXPLICIT_SMOOTHING

_ITERATIONS = 12


def wavenumbers(grid: AbstractGrid) -> list[Numbers]:
    """For each axis, the highest that its nodes can hold between each two of them."""
    tensor = grid.tensor
    gaps = (np.diff(rule.nodes).clip(min=1e-16) for rule in tensor.rules)
    return [np.pi / (tensor.scales()[k] * x) for k, x in enumerate(gaps)]


class Evolution(NamedTuple):
    """What the stiffness of (-Δ)_p^s depends on."""

    s: Numbers
    p: Numbers
    u: Numbers
    level_outside: Numbers  # of u, beyond a boundary
    rtol: Number
    duration: Numbers


def of_integral(
    grid: AbstractGrid, evolution: Evolution, extent: Numbers, is_graded: bool = False
) -> Numbers:
    """For (-Δ)_p^s: the highest wavenumber to the power sp, times the slope of Φ between nodes.

    `extent` is the range of u. At the end of an axis that `is_graded`, u comes to rise like the
    distance to the power s, however flat it starts.
    """
    s, p, u, _, rtol, duration = evolution
    xp, picture = namespace(grid, evolution), grid.tensor.node_set.filled(u)
    size = xp.where(extent > 0, extent, 1.0)
    rates, slopes = [], []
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


def _across_a_peak(step: Numbers, s: Numbers, p: Numbers, rtol: Number) -> Numbers:
    """The difference between the nodes at a peak, where `step` is that on its flank.

    A peak flattens to |x|^(sp/(p-1)) if the operator is infinite on a parabola. It lies somewhere
    between its two nodes, and a solver's smoothing takes over from the least differences.
    """
    xp = namespace(step, s, p, rtol)
    return xp.maximum(step ** xp.maximum(2, s * p / (p - 1)) / 4, EXPLICIT_SMOOTHING * rtol)


def of_any(op: AbstractDiscretised, u: Numbers, duration: Numbers) -> Numbers:
    """For any operator, from its symbol or by power iteration at `u`.

    It is NaN if the derivative is, as that of a user's |d|^(p-1) is at d = 0 for p < 2.
    """
    linear, rest = op.split()
    if linear is not None and rest is None:
        return duration * magnitude(linear.symbols()).max()
    radius = on_host(_spectral_radius(op, u))
    return duration * namespace(radius).where(radius == 0, np.inf, radius)


@compiled
def _spectral_radius(op: AbstractDiscretised, u: Numbers) -> Array:
    start = jnp.asarray(np.random.default_rng(0).standard_normal(u.shape), u.dtype)
    growths, _ = power_iteration(lambda v: jax.jvp(op.apply, (u,), (v,))[1], start, _ITERATIONS)
    return growths[-2:].prod() ** 0.5
