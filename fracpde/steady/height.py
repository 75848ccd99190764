"""Bringing a guess to about the right height, whatever its units.

Newton's method takes a power u^q down by only a factor 1 - 1/q in each step, so from a guess that
is decades too high it would crawl. Along the multiples c·u0 of the guess, the equation is balanced
on average where ∫ u0 (op(c u0) - source(c u0)) changes its sign.
"""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import float_dtype
from .._core.compilation import compiled
from .._core.types import Fields, Numbers
from ..solvers.term import Equation

_NEAR = np.log(2.0)  # a balance within this of log c = 0 leaves the guess as it is
_TOUCHING = 0.2  # so does an imbalance of this share of that on either side
_WIDENING = 1.4
_HALVINGS = 10
_BESIDE_ZERO = np.log(1e-4)


def balancing_factor(equation: Equation, u0: Fields, may_raise: bool) -> float:
    """The nearest c at which the equation is balanced, or 1 if that is near or there is none."""
    is_too_high = functools.partial(_is_too_high, equation, u0)
    at_guess, factors = is_too_high(0.0), np.exp(np.array([0, _NEAR, -_NEAR], float_dtype()))
    here, *beside = (abs(float(_imbalance(equation, u0, c))) for c in factors)
    if here < _TOUCHING * min(beside):  # the imbalance of a system may vanish and keep its sign
        return 1.0
    for inner, outer in _brackets():
        for direction in (1.0, -1.0):
            if is_too_high(direction * outer) == at_guess:
                continue
            if not inner or (direction > 0 and not may_raise):
                return 1.0
            return _bisected(is_too_high, direction * inner, direction * outer)
    return 1.0


def factor_away_from_zero(equation: Equation, u0: Fields) -> float | None:
    """The least c ≥ 1 at which the imbalance no longer has the sign that it has beside u = 0.

    Below that, Newton's method is drawn to zero. It is `None` if no multiple of u0 is balanced.
    """
    is_too_high = functools.partial(_is_too_high, equation, u0)
    beside_zero = is_too_high(_BESIDE_ZERO)
    if is_too_high(0.0) != beside_zero:
        return 1.0
    for inner, outer in _brackets():
        if is_too_high(outer) != beside_zero:
            return _bisected(is_too_high, inner, outer)
    return None


def _brackets() -> Iterator[tuple[float, float]]:
    """Ever wider ranges of log c, from 0 up."""
    inner, outer = 0.0, _NEAR
    # Beyond this, squares leave the range of floating point, and a sign is no longer a sign.
    while outer < 0.45 * np.log(np.finfo(float_dtype()).max):
        yield inner, outer
        inner, outer = outer, _WIDENING * outer


def _bisected(is_too_high: Callable[[float], bool], inner: float, outer: float) -> float:
    """A c just past the change of sign between two values of log c."""
    at_inner = is_too_high(inner)
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        is_past = is_too_high(middle) != at_inner
        inner, outer = (inner, middle) if is_past else (middle, outer)
    return float(np.exp(outer))


def _is_too_high(equation: Equation, u0: Fields, log_factor: float) -> bool:
    factor = np.exp(np.asarray(log_factor, float_dtype()))
    return not np.asarray(_imbalance(equation, u0, factor)) < 0  # so is one that overflows


@compiled
def _imbalance(equation: Equation, u0: Fields, factor: Numbers) -> Array:
    rates = equation.smoothed(1.0, 1e-6)(0.0, jax.tree.map(lambda u: factor * u, u0), None)
    # The outer nodes stand for huge volumes, in which a guess is the least accurate.
    weights = jnp.minimum(equation.sizes[0].grid.unit_weights(), 1.0)
    pairs = zip(jax.tree.leaves(u0), jax.tree.leaves(rates), strict=True)
    return -sum((jnp.sum(weights * u * rate) for u, rate in pairs), jnp.zeros(()))
