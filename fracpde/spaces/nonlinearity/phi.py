"""The nonlinearity Φ(d) = |d|^(p-2) d, exact or smoothed, on values scaled to size one.

Each pair comes with a `margin`: the difference below which its two values count as equal. In a
scheme with a `rounding` it also has a `window`, which is otherwise `None`.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..._core.arrays import is_perturbed, namespace, stop_gradient
from ..._core.module import Module
from ..._core.rules import differentiated_by
from ..._core.types import Numbers
from ..base.grid import AbstractGrid
from ..base.size import Size, Smoothing
from .power import Power, octave
from .rounding import Rounding

#: Φ, from the difference, the margin and the window of each pair.
PairFunction = Callable[[Array, Array, Array | None], Array]


class _IntegerPower(Module):
    """sign(z) |z|^exponent for exponent 1, 2, 3 or 4, by multiplication."""

    exponent: Numbers

    def __call__(self, z: Numbers) -> Array:
        even = (self.exponent == 2) | (self.exponent == 4)
        return z * jnp.where(even, jnp.abs(z), 1.0) * jnp.where(self.exponent >= 3, z * z, 1.0)


class Phi(Module):
    """The exact Φ.

    For p < 2 its slope is infinite at 0. At a tie that has no window, as on a plateau, the slope is
    taken as 1. Perturbations that keep the tie then get their exact derivative, and explicit
    solvers' derivatives stay stable, which a huge slope would prevent.
    """

    p: Numbers
    power: Power
    power_of_square: Power
    least_margins: Array
    rounding: Rounding | None

    def __init__(self, grid: AbstractGrid, s: Numbers, p: Numbers, is_rounded: bool):
        self.rounding = Rounding(s, p) if is_rounded else None
        self.p, self.power, self.power_of_square = p, Power(p - 1), Power(p / 2 - 1)
        self.least_margins = _least_margins(grid, *stop_gradient((s, p)))

    def smoothed(self, smoothing: Smoothing) -> "SmoothedPhi":
        amount, size = smoothing.amount(self.p), smoothing.size
        return SmoothedPhi(
            self.p, self.power_of_square, amount, size, self.least_margins, self.rounding
        )

    def margins(self, grid: AbstractGrid, u: Array) -> Array:
        return 4e-16 * (jnp.abs(u) + 1e-15 * grid.upper_bound(jnp.abs(u)))

    def value(self, d: Array, margin: Array, window: Array | None = None) -> Array:
        return _unsmoothed(self.power, self.rounding, d, margin, window)


class SmoothedPhi(Module):
    """Φ(d) ≈ d (d² + ε²)^(p/2-1), with ε equal to `smoothing` times the local size of u."""

    p: Numbers
    power: Power
    smoothing: Numbers
    size: Size
    least_margins: Array
    rounding: Rounding | None

    def smoothed(self, smoothing: Smoothing) -> "SmoothedPhi":
        return dataclasses.replace(self, smoothing=smoothing.amount(self.p), size=smoothing.size)

    def margins(self, grid: AbstractGrid, u: Array) -> Array:
        size = self.size.local(u)
        margins = self.smoothing / 2 * size + self.least_margins * jnp.max(size)
        # If u has no size at all, the slope is taken as 1, as in `Phi`.
        return jnp.where(jnp.any(size != 0), margins, 0.5)

    def value(self, d: Array, margin: Array, window: Array | None = None) -> Array:
        squares = d * d + margin * margin
        if self.rounding is None or window is None:
            return d * self.power(squares)
        squares, factor = self.rounding.of_squares(squares, window)
        return d * self.power(squares) * factor


def _least_margins(grid: AbstractGrid, s: Array, p: Array) -> Array:
    """For p < 2, the share of u's size below which a difference would relax too fast.

    In a cell of length ℓ, a difference d relaxes at the rate d^(p-2) ℓ^(-sp). Far down a tail that
    can exceed the rate of the peak by more than rounding allows, and then the matrix of an implicit
    step is singular.
    """
    xp = namespace(grid, s, p)
    volumes = grid.unit_weights()
    slowness = s * p / grid.dim * (xp.log(volumes) - xp.log(volumes.min()))
    exponent = (0.65 * xp.log(xp.finfo(p.dtype).eps) - slowness) / xp.abs(2 - p)
    return xp.where(p < 2, xp.exp(exponent), 0.0)


def normalise(
    phi: Phi | SmoothedPhi, grid: AbstractGrid, u: Array, least: Array | float
) -> tuple[Array, Array, Array]:
    """u and its margins over a power of two near their size, or near `least`; and that power."""
    known = lax.stop_gradient(u)
    margins = phi.margins(grid, known)
    peak = jnp.max(jnp.maximum(jnp.abs(known), lax.stop_gradient(margins)))
    scale = octave(jnp.maximum(peak, lax.stop_gradient(least)))
    return u / scale, margins / scale + smallest_margin(u), scale


def with_fastest_form(phi: Phi | SmoothedPhi, use: Callable[[PairFunction], Array]) -> Array:
    """`use(phi.value)`, or the same by plain products if p is 2, 3, 4 or 5.

    The choice is made at run time, so that changing p never recompiles. The products are not
    rounded, which at p = 2 the derivative in p needs.
    """
    least = 2 if phi.rounding is None else 3
    is_integer = (phi.p == jnp.round(phi.p)) & (phi.p >= least) & (phi.p <= 5)
    by_products = functools.partial(_unsmoothed, _IntegerPower(phi.p - 1), None)
    return lax.cond(is_integer, lambda: use(by_products), lambda: use(phi.value))


def smallest_margin(u: Array) -> float:
    """Small, but with a cube that does not underflow, so second derivatives stay finite."""
    return float(jnp.finfo(u.dtype).tiny) ** 0.32


def _unsmoothed(
    power: Power | _IntegerPower,
    rounding: Rounding | None,
    d: Array,
    margin: Array,
    window: Array | None,
) -> Array:
    if rounding is None or window is None:
        return _exact(d, margin, power)
    inside = (jnp.abs(d) < window) & (window > margin)
    x = d / jnp.where(inside, window, 1.0)
    factor = jnp.where(inside, x * rounding(1 - x * x), 1.0)
    return _exact(jnp.where(inside, window, d), margin, power) * factor


def _exact_slope(d: Array, margin: Array, power: Power | _IntegerPower) -> Array:
    tied = jnp.abs(d) <= margin
    size = jnp.where(tied, 1.0, jnp.abs(d))
    at_tie = jnp.where(power.exponent <= 1, 1.0, 0.0)
    return jnp.where(tied, at_tie, power.exponent * power(size) / size)


def _exact_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (d, margin, power), (dd, _, dpower) = primals, tangents
    value = _exact(d, margin, power)
    change = jnp.zeros_like(value)
    if is_perturbed(dd):
        change += _exact_slope(d, margin, power) * dd
    if is_perturbed(dpower.exponent):
        change += value * jnp.log(jnp.where(d == 0, 1.0, jnp.abs(d))) * dpower.exponent
    return value, change


@differentiated_by(_exact_jvp)
def _exact(d: Array, margin: Array, power: Power | _IntegerPower) -> Array:
    return power(d)
