"""The resolvent for a small shift, whose solution reaches far past the last node.

A grid has a finite volume, so the mass of f would raise u by mass/(shift·volume) everywhere. So
that mass is put into a Gaussian, whose resolvent on the whole space is known, and only the rest of
f is left to the grid. With m the inverse Laplace transform of 1/(shift + symbol(λ)),

    (shift + op)⁻¹ = ∫ m(t) e^(tΔ) dt over t > 0,

and the heat flow of a Gaussian is a Gaussian.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import is_traced, magnitude, max_norm, namespace, on_host, stop_gradient
from ..._core.checks import require, unless_failed
from ..._core.compilation import compiled
from ..._core.types import Nodal, Numbers
from ..._core.warnings import current_trial, is_checking, warn
from ..base.discretised import AbstractDiagonal
from ..base.grid import AbstractGrid
from ..monitor import limits

#: A sum of powers of -Δ at complex eigenvalues. It is a pytree.
Symbol = Callable[[Numbers], Array]

_LEVEL_OF_A_TAIL = 1e-3  # of the peak
#: The share of a solution by which the grid's finite volume may raise it.
_MOST_RAISED = 1e-2
_CONFINED = (
    "`shift` is so small that the solution reaches far past the last node, and the mass that "
    "belongs there would raise it everywhere. Raise L and N, or let `converge` choose the grid. A "
    "sum of `FractionalLaplacian`s is served at any shift, since its far field is known."
)
_WIDTH = 0.6  # of the Gaussian, over L
_STEP = 0.45  # in log t; the trapezoid rule's error is exp(-π²/step)
_CONTOUR_NODES = 24


def far_resolvent(
    linear: AbstractDiagonal, off_axis: Symbol, shift: Numbers
) -> Callable[[Nodal], Nodal] | None:
    """See `HasFarField.far_resolvent`."""
    share = _share(linear.grid, off_axis, shift, on_host(linear.symbol))
    if not (is_traced(share) or share > 0):
        return None
    return functools.partial(_with_far_field, off_axis, linear, shift, share)


def _share(grid: AbstractGrid, off_axis: Symbol, shift: Numbers, symbol: Numbers) -> Numbers:
    """1 where u decays over a length far above L, falling smoothly to 0 where it does within L."""
    shift, xp = on_host(shift), namespace(grid, off_axis, shift, symbol)
    eigenvalue = 1 / grid.scales().max() ** 2 + 0j
    at_scale, steeper = (on_host(off_axis(k * eigenvalue)).real for k in (1.0, 1e30))
    x = xp.clip(
        xp.log10(0.3 * abs(at_scale) / xp.maximum(abs(shift), 1e-30 * abs(at_scale)) + 1e-30), 0, 1
    )
    # Above s = 1 the transform has poles beyond its contour, and so it has if a term is negative.
    allowed = (shift == 0) | ((shift > 0) & (steeper < 1.001e30 * at_scale) & (symbol >= 0).all())
    return xp.where(allowed, x * x * (3 - 2 * x), 0.0)


@compiled
def _with_far_field(
    off_axis: Symbol, linear: AbstractDiagonal, shift: Numbers, share: Numbers, f: Array
) -> Array:
    """The resolvent, with `share` of the mass of `f` taken by the Gaussian."""
    grid, level = linear.grid, linear.grid.outside.background(f)
    bump, image = _gaussian(off_axis, jnp.where(share > 0, shift, 1.0), grid)
    amount = share * grid.integrate(f - level) / grid.integrate(bump)
    inverse = 1 / jnp.where(shift + linear.symbol == 0, 1.0, shift + linear.symbol)
    # What is left has no mass, but for rounding, which a tiny shift would magnify.
    inverse = jnp.where((linear.symbol == 0) & (share == 1), 0.0, inverse)
    rest = linear.multiply(inverse, f - level - amount * bump)
    on_level = jnp.where(shift == 0, 0.0, level) / jnp.where(shift == 0, 1.0, shift)
    corners = rest[np.ix_(*[list(grid.tensor.symmetry.ends)] * rest.ndim)]
    return amount * image + rest - share * corners.mean() + on_level


def _gaussian(off_axis: Symbol, shift: Array, grid: AbstractGrid) -> tuple[Array, Array]:
    """A Gaussian at the nodes, and its resolvent on the whole space."""
    decades = min(60, jnp.finfo(shift.dtype).maxexp // 10)
    widths = _WIDTH * grid.scales()
    times = jnp.max(widths) ** 2 * np.exp(np.arange(-0.6 * decades, 2.3 * decades, _STEP))
    weights = _STEP * times * _inverse_laplace(lambda z: 1 / (shift + off_axis(z)), times)
    spreads = 1 + 4 * jnp.append(times, 0.0)[:, None] / widths[None] ** 2
    # Past both ends the terms fall geometrically, but for small s or 2s near n only slowly.
    heights = jnp.prod(spreads ** (-grid.dim / len(grid.shape) / 2), axis=1)
    terms = weights * heights[:-1]
    for end, before in ((0, 1), (-1, -2)):
        # The derivative of a quotient squares its divisor, which would underflow in float32.
        unit = stop_gradient(jnp.where(terms[before] == 0, 1.0, terms[before]))
        ratio = terms[end] / unit / jnp.where(terms[before] == 0, 1.0, terms[before] / unit)
        terms = terms.at[end].divide(1 - jnp.where((ratio > 0) & (ratio < 1), ratio, 0.0))
    factors = [
        jnp.exp(-((x[None] / _WIDTH) ** 2) / spreads[:, k, None])
        for k, (x, _) in enumerate(grid.tensor.rules)
    ]
    operands = [x for k, factor in enumerate(factors) for x in (factor, (0, k + 2))]
    both = jnp.stack([jnp.append(0 * terms, 1.0), jnp.append(terms, 0.0)], axis=1)
    bump, image = jnp.einsum(both, (0, 1), *operands, tuple(range(1, len(factors) + 2)))
    return bump, image


def _inverse_laplace(transform: Callable, times: Array) -> Array:
    """By the midpoint rule on Talbot's contour, with the constants of Weideman (2006)."""
    theta = np.pi * (2 * np.arange(_CONTOUR_NODES // 2) + 1) / _CONTOUR_NODES
    cotangent = 1 / np.tan(0.6407 * theta)
    z = _CONTOUR_NODES * (0.5017 * theta * cotangent - 0.6122 + 0.2645j * theta)
    slope = 0.5017 * (cotangent - 0.6407 * theta * (1 + cotangent**2)) + 0.2645j
    return 2 * jnp.imag(transform(z[None] / times[:, None]) @ (np.exp(z) * slope)) / times


def unless_confined(grid: AbstractGrid, u: Array, f: Array, on_constants: Numbers) -> Array:
    """`u`, unless the grid's finite volume has raised it by mass/(`on_constants`·volume).

    `on_constants` is the shift plus the symbol at 0. `converge` is left to enlarge the grid.
    """
    if not is_checking() or current_trial() is not None:
        return u
    known, f, values, on_constants = on_host(stop_gradient((grid, f, u, on_constants)))
    weights, outside, xp = known.unit_weights(), known.outside, namespace(known, f, u, on_constants)
    # Both are multiplied by `on_constants`, which may be 0.
    mean = (weights / weights.sum() * (f - outside.background(f))).sum()
    excess = on_constants * values - outside.background(f)
    level = xp.minimum(abs(mean), abs(outside.far_value(on_constants * values - f)))
    is_confined = (level > _MOST_RAISED * max_norm(excess)) & (on_constants != 0)
    return unless_failed(u, is_confined, _CONFINED, ValueError)


def checked_shift(grid: AbstractGrid, shift: Numbers, f: Array, order: Numbers) -> Numbers:
    """`shift`, unless it is 0 and the Riesz potential of `f` does not exist."""
    n, at_zero = grid.dim, on_host(shift) == 0
    shift = require(
        shift,
        ~at_zero | (order < n),
        f"With `shift` = 0 there is no Riesz potential unless 2s is below the dimension, {n}",
        "The kernel |x|^(2s-n) would not decay, and so no solution does. Take a positive `shift`, "
        "or an `IntervalGrid` or a `BallGrid`.",
        shown=order,
    )
    level = grid.outside.background(on_host(f))
    # A solution on a grid ends in a small level, made of the mass that has left it. That is
    # dropped, as it would hardly be felt from so far away.
    decays = abs(level) <= _LEVEL_OF_A_TAIL * abs(on_host(f)).max()
    hint = "A constant has an infinite potential."
    return require(
        shift, ~at_zero | decays, "With `shift` = 0, `f` must decay at infinity", hint, level
    )


def check_reach(grid: AbstractGrid, u: np.ndarray, order: Numbers) -> None:
    """A potential that is held at 0 on the last node lacks what it should have been there."""
    face, decay = next(grid.outside.faces(u)), grid.dim - order
    if (share := magnitude(face.inner) / (3**decay - 1) / (max_norm(u) or 1.0)) > limits.RESULT:
        warn(f"The potential has not decayed by `r_max`, and is {share:.0%} low. Raise `r_max`.")
