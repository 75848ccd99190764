"""A precomputed linear operator whose eigenbasis is known, and the well-posedness of its symbol."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..._runtime.arrays import Numbers, float_dtype, namespace, on_host, stop_gradient
from ..._runtime.checks import when_known
from ...grids.eigenbasis import Eigenbasis
from .abstract import AbstractOperator, precomputed


class AbstractDiagonal(AbstractOperator):
    """It multiplies the coefficients in a `basis` by a `symbol`.

    With data outside the domain, those are the coefficients of u less its `rest` state.
    """

    basis: eqx.AbstractVar[Eigenbasis]
    symbol: eqx.AbstractVar[Array]
    is_linear = True

    @abc.abstractmethod
    def coefficients(self, u: Array) -> Array:
        """The coefficients of `u`."""

    @abc.abstractmethod
    def multiply(self, multiplier: Array, u: Array) -> Array:
        """`u` with its coefficients multiplied by another symbol."""

    @abc.abstractmethod
    def modes(self) -> Any:
        """A pytree that can `synthesise` as the basis does, and is cheap to store for each step."""

    def rest(self) -> Any:
        """The u at which it is zero."""
        return 0.0

    def symbols(self) -> Numbers:
        """The symbol along a first axis, as an odd one has a row for each choice of signs."""
        return on_host(self.symbol)[None]

    def _split(self) -> tuple["AbstractDiagonal", None]:
        return self, None


def diagonalised(op: AbstractOperator) -> AbstractDiagonal:
    """An operator that `is_diagonal`, in its eigenbasis."""
    return precomputed(op)._for_steps(dense=False)._split()[0]


def finest_mode(symbol: Numbers) -> tuple[int, ...]:
    """The index of a mode that is nearly the finest, whatever the parities and their padding."""
    return tuple(n - 2 for n in symbol.shape)


def slack_of(order: Numbers) -> Numbers:
    """The angle by which c may lie beyond the imaginary axis, for D^α u = -c u to stay bounded."""
    alpha = on_host(stop_gradient(order))
    return (1 - alpha) * np.pi / 2 * (1 + 1e3 * np.finfo(float_dtype()).eps)


def is_ill_posed(symbols: Numbers, order: Numbers = 1.0) -> Numbers:
    """Whether under any of these symbols, along a first axis, finer ripples grow ever faster."""
    symbols = on_host(stop_gradient(symbols))
    xp, rounding = namespace(symbols, order), 1e-12 * abs(symbols).max()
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


def check_well_posed(subject: str, op: AbstractOperator, order: Numbers) -> None:
    """Refuse an operator that `has_symbol`, if that is ill-posed."""

    def check(symbols: np.ndarray, order: np.ndarray) -> None:
        if is_ill_posed(symbols, order):
            raise ValueError(ill_posed(subject))

    parts: list[Any] = precomputed(op)._terms()
    when_known(check, sum((1 if c is None else c) * part.symbols() for c, part in parts), order)
