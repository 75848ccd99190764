"""A symbol of signed wave numbers, split by its parity along each axis.

On the line, m(k) = e(|k|) + ik·o(|k|), so the operator is E + O ∂, where E and O are diagonal in
the eigenbasis. The other order, ∂ O, is up to a million times less accurate. With more axes there
is one part for each set of axes along which it is odd. All parts are real if m(-k) = conj m(k).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from ..._core.arrays import float_dtype, magnitude, namespace, on_host, stop_gradient
from ..._core.types import Numbers
from .capabilities import eigenbasis_of
from .grid import AbstractGrid

_TRACE = 1e-3  # of its value near k = 0
_SAME_LIMIT = 1e-2  # the relative difference within which an odd part has a limit at 0


def odd_axes(count: int) -> np.ndarray:
    """A row of flags for each part, or for each orthant, in which they mark negative numbers."""
    return np.array(list(np.ndindex((2,) * count)), bool)


def _lengths(grid: AbstractGrid, at_zero: float) -> tuple[list[Numbers], list[np.ndarray]]:
    """|k| along each axis, with `at_zero` over L for the constant mode, and which that is."""
    units = [np.sqrt(x) for x in eigenbasis_of(grid).along_axes()]
    pairs = zip(np.ix_(*units), grid.scales(), strict=True)
    lengths = [np.where(k > 0, k, at_zero).astype(k.dtype) / L for k, L in pairs]
    return lengths, [k == 0 for k in np.ix_(*units)]


def _factors(lengths: list[Numbers]) -> Numbers:
    """For each part, the product of i|k| over its odd axes."""
    xp, ones = (
        namespace(lengths),
        np.ones(np.broadcast_shapes(*(k.shape for k in lengths)), np.complex64),
    )
    rows = (zip(flags, lengths, strict=True) for flags in odd_axes(len(lengths)))
    return xp.stack([math.prod((1j * k for odd, k in row if odd), start=ones) for row in rows])


def parts_of(grid: AbstractGrid, symbol: Callable[..., Numbers]) -> Numbers:
    """The even part and then the odd ones, each in the shape of the modes. They are complex."""
    signs, eps = 1 - 2 * odd_axes(grid.dim).astype(float_dtype()), np.finfo(float_dtype()).eps

    def parts(at_zero: float) -> tuple[Numbers, Numbers]:
        lengths, _ = _lengths(grid, at_zero)
        xp = namespace(lengths)
        mesh = xp.broadcast_arrays(*lengths)
        values = symbol(
            *(
                xp.stack([sign * k for sign in column])
                for column, k in zip(signs.T, mesh, strict=True)
            )
        )
        mixing = (scipy.linalg.hadamard(len(signs)) / len(signs)).astype(float_dtype())
        return namespace(values).tensordot(mixing, values, 1), _factors(lengths)

    (tiny, _), near, further = (
        parts(k) for k in (np.finfo(eps.dtype).tiny ** 0.2, eps**0.4, 4 * eps**0.4)
    )
    xp, odd, other = namespace(tiny), near[0] / near[1], further[0] / further[1]
    # At k = 0 an odd part is kept only if it has a limit there, as that of a drift has.
    constant = _lengths(grid, 1.0)[1]
    at_zero = [
        sum((c for flag, c in zip(flags, constant, strict=True) if flag), np.zeros(odd.shape[1:]))
        > 0
        for flags in odd_axes(grid.dim)
    ]
    odd = xp.where(
        np.stack(at_zero) & ~(magnitude(odd - other) <= _SAME_LIMIT * magnitude(odd)), 0.0, odd
    )
    # An even part that is still falling steeply towards k = 0 is zero there.
    is_trace = magnitude(tiny[:1]) <= _TRACE * magnitude(near[0][:1])
    even = tiny[:1] - xp.where(is_trace, on_host(stop_gradient(tiny[:1])), 0)
    return xp.concatenate([even + 0j, odd[1:]])


def by_orthant(grid: AbstractGrid, parts: Numbers) -> Numbers:
    """The symbol again, for each choice of signs."""
    factors = _factors(_lengths(grid, 0.0)[0])[: len(parts)]
    mixing = scipy.linalg.hadamard(len(parts)).astype(float_dtype())
    return namespace(parts, factors).tensordot(mixing, factors * parts, 1)
