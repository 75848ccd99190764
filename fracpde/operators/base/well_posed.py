"""Whether an evolution is well posed, by the symbol or the coefficients of its operator."""

from typing import Any

import numpy as np
from jax import Array

from ..._core.arrays import float_dtype, max_norm, namespace, on_host, stop_gradient
from ..._core.checks import require, when_known
from ..._core.types import Number, Numbers
from ...spaces.base.compound import summands
from ...spaces.base.properties import Properties
from .description import AbstractDescription

_ILL_POSED = "A negative diffusivity is ill-posed: the equation is u_t + op(u) = source."
_ROUNDING = 1e-12  # of a symbol, as a share of its largest value


def finest_mode(symbol: Numbers) -> tuple[int, ...]:
    """The index of a mode that is nearly the finest, whatever the parities and their padding."""
    return tuple(n - 2 for n in symbol.shape)


def slack_of(order: Number) -> Numbers:
    """The angle by which c may lie beyond the imaginary axis, for D^α u = -c u to stay bounded."""
    alpha = on_host(stop_gradient(order))
    return (1 - alpha) * np.pi / 2 * (1 + 1e3 * np.finfo(float_dtype()).eps)


def is_ill_posed(symbols: Numbers, order: Number = 1.0) -> Numbers:
    """Whether under any of these symbols, along a first axis, finer ripples grow ever faster."""
    symbols = on_host(stop_gradient(symbols))
    xp, rounding = namespace(symbols, order), _ROUNDING * max_norm(symbols)
    rates = symbols.real + xp.sin(slack_of(order)) * abs(symbols)

    def grows(rates: Numbers) -> Numbers:
        slower = xp.minimum(0.5 * rates.min(), xp.minimum(rates.ravel()[0], 0) - rounding)
        return rates[finest_mode(rates)] < slower

    # Along each axis too, since another may hide it.
    lines = (
        xp.moveaxis(x, k, 0).reshape(x.shape[k], -1)[:, 0] for x in rates for k in range(x.ndim)
    )
    return xp.array(list(map(grows, (*rates, *lines)))).any()


def ill_posed(subject: str) -> str:
    """The message for a symbol that `is_ill_posed`."""
    return (
        f"{subject} has a negative diffusivity, so the finest ripples would grow fastest and the "
        "evolution is ill-posed. The equation is u_t + op(u) = source: give the operator a "
        "positive coefficient."
    )


def check_well_posed(subject: str, op: AbstractDescription, order: Number) -> None:
    """Refuse an operator that `has_symbol`, if that is ill-posed."""

    def check(symbols: np.ndarray, order: np.ndarray) -> None:
        if is_ill_posed(symbols, order):
            raise ValueError(ill_posed(subject))

    parts: list[Any] = summands(op._discretised())
    symbols = sum((1 if c is None else c) * part.symbols() for c, part in parts)
    when_known(check, symbols, order, only_if=is_ill_posed)


def common_turn(coefficients: list[Array], order: Number) -> Number:
    """A factor of size 1 that takes the coefficients of diffusions into the right half-plane.

    With memory they may lie beyond it by an angle, but only on one side, or they could add up to a
    negative one.
    """
    values = on_host(stop_gradient([c for c in coefficients if c.dtype.kind == "c"]))
    side = sum((c.real < 0) * c.imag for c in values)
    xp = namespace(side, order)
    return xp.exp(-1j * xp.sign(side) * slack_of(order)) if values else 1.0


def allowed_coefficient(c: Array | None, term: Properties, turn: Number) -> Array | None:
    """The coefficient of a term in an evolution, provided that it leaves that well posed."""
    if c is None or term.is_complex:
        return c
    if term.has_drift or (term.is_skewed and not term.has_symbol):
        c = require(
            c, on_host(c).imag == 0, "The coefficient of a drift or of skewed jumps must be real"
        )
    if not term.diffuses:
        return c
    hint = f"{_ILL_POSED} If other terms outweigh this one, put it into the source."
    return require(
        c, (turn * on_host(c)).real >= 0, "The coefficient of a diffusion must be at least 0", hint
    )


def allowed_medium(a: Array) -> Array:
    """The nodal factor of a diffusion in an evolution, provided that it leaves that well posed."""
    return require(a, on_host(a) >= 0, "In `a * op`, a must be at least 0", _ILL_POSED)
