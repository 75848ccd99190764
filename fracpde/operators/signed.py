"""Whether a symbol was written for signed wave numbers, rather than for their length.

A formula for lengths is undefined for k < 0, or even, or goes on smoothly there with a real odd
part, as k and tanh k do. So a symbol looks signed if its odd part is imaginary, as in ik, or if it
has an odd part and was plainly built with `sign` or `abs`, as k|k| and |k| + k/2 are.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.arrays import float_dtype, magnitude, max_norm, namespace, on_host
from .._core.types import Number, Numbers
from ..spaces.base.capabilities import eigenbasis_of
from ..spaces.base.grid import AbstractGrid

#: A part of a symbol counts where it exceeds so many roundings of the whole.
_ROUNDINGS = 1e4
#: A pure power is one to this share, and its exponent is whole if it is this near to an integer.
_SAME_VALUE, _SAME_EXPONENT = 1e-3, 1e-2


def takes_components(symbol: Callable[..., Any], grid: AbstractGrid) -> bool:
    """Whether it takes one wave number for each of several axes."""
    if (count := grid.axis_count) == 1:
        return False
    try:
        signature = inspect.signature(symbol)
        signature.bind(*range(count))
    except (TypeError, ValueError):  # it has too few parameters, or Python cannot tell
        return False
    parameters = list(signature.parameters.values())
    # Further parameters with defaults are the symbol's constants, as in `lambda k, s=s: ...`.
    if any(x.default is not x.empty for x in parameters[:count]):
        return False
    try:
        jax.eval_shape(lambda *k: symbol(*k), *np.ones((count, 2), float_dtype()))
    except Exception:  # its `*args` are those of a decorator, or JAX cannot trace it
        return all(x.kind is not x.VAR_POSITIONAL for x in parameters)
    return True


def looks_signed(symbol: Callable[[Numbers], Numbers], grid: AbstractGrid) -> Number:
    """The verdict on a function of one number, from the wave numbers along the axes of `grid`."""
    units = [np.sqrt(x) for x in eigenbasis_of(grid).along_axes()]
    lengths = [k[k > 0] / L for k, L in zip(units, on_host(grid.scales()), strict=True)]
    k = namespace(lengths).concatenate(lengths)
    factors = np.outer([1, -1], [1, 2, 4]).astype(float_dtype())
    with np.errstate(all="ignore"):
        try:
            values = symbol((factors[..., None] * k[None, None]).ravel()).reshape(2, 3, -1)
        except Exception:  # so it is only for lengths
            return False
        xp, (right, left) = namespace(values), values
        even, odd = (right + left) / 2, (right - left) / 2
        noise = _ROUNDINGS * np.finfo(float_dtype()).eps

        def exceeds_rounding(part: Numbers, whole: Numbers) -> Numbers:
            return xp.isfinite(part).all() & (abs(part) > noise * xp.nan_to_num(abs(whole))).any()

        # The imaginary part is judged alone, since in k**1.5 + 1j * k the real one is undefined.
        is_skewed = exceeds_rounding(right.imag - left.imag, abs(right.imag) + abs(left.imag))
        floor = noise * magnitude(values).max(axis=(0, 1))
        steps = xp.diff(even, axis=0)  # which leaves out a constant
        has_kink = _is_other_power(odd[:2], floor, 1) | _is_other_power(steps, floor, 0)
        return is_skewed | (exceeds_rounding(odd, right) & has_kink)


def _is_other_power(part: Numbers, floor: Numbers, parity: int) -> Numbers:
    """Whether values at k and at 2k are those of c·k^a, where a is no integer of this `parity`."""
    xp = namespace(part, floor)
    counts = magnitude(part).max(axis=0) > floor
    first, second = xp.where(counts[None], part, 0)
    growth = max_norm(second) / max_norm(first)
    is_power = (abs(second - growth * first) <= _SAME_VALUE * abs(second)).all()
    distance = abs((xp.log2(growth) - parity + 1) % 2 - 1)
    return (counts.sum() > 2) & is_power & (distance > _SAME_EXPONENT)
