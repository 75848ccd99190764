"""In float32 a result is right to three digits, or it is refused.

Each call measures what rounding has done to its own result, or bounds that, and hands the figure to
`unless_rounded`. In float64 none of this is computed. benchmarks/single_precision.py sets the
verdicts beside the true errors.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .arrays import is_traced, namespace, on_device, on_host, stop_gradient
from .checks import USE_FLOAT64, SolverError, is_float32, unless_failed, when_known
from .leaves import no_change, with_leaves, with_rule
from .types import Number, Numbers

#: The share of a result by which it may be off, and the most that a measurement of that may show.
THREE_DIGITS = 1e-3
MOST_MEASURED = THREE_DIGITS / 2


def unless_rounded(subject: str, value: PyTree, error: Numbers, size: Number) -> PyTree:
    """`value`, provided that a measured `error` leaves three digits of a result of this `size`."""
    error, size = on_host(stop_gradient((error, size)))
    return unless_failed(value, ~(error <= MOST_MEASURED * size), _too_few_digits(subject))


def unless_sensitive(
    subject: str,
    result: Array,
    again: Callable[[], Array],
    least_size: Callable[[], Array] | None = None,
) -> Array:
    """`result`, provided that float32 gives nearly the same `again`, from `disturbed` data.

    That shows both how rounded data is amplified and what the arithmetic adds. A result that all
    but vanishes is measured against its `least_size`, which is computed only if it is needed.
    """
    if not is_float32():
        return result
    first, second = on_host(stop_gradient((result, again())))
    with np.errstate(invalid="ignore"):
        error, size = abs(second - first).max(), abs(first).max()
    # Values that are not finite are no silent error, and each caller has its own word on them.
    error, size = (namespace(error).where(size < np.inf, x, 0) for x in (error, size))
    if least_size is not None:
        is_doubtful = error > MOST_MEASURED * size
        if is_traced(is_doubtful):
            size = jax.lax.cond(is_doubtful, lambda: jnp.maximum(size, least_size()), lambda: size)
        elif is_doubtful:
            size = max(size, least_size())
    return unless_rounded(subject, result, error, size)


def unless_differentiated(subject: str, value: PyTree, is_lost: Numbers) -> PyTree:
    """`value`, whose derivative is refused in float32 if it `is_lost` to rounding."""

    def refuse(is_lost: np.ndarray) -> None:
        if np.any(is_lost):
            raise SolverError(_too_few_digits(subject))

    def rule(x: tuple[Any, Any], moved: list[int], change: list[Any]) -> tuple[Any, Any]:
        when_known(refuse, x[1])
        return x[0], with_leaves(no_change(x[0]), moved, change)

    if not is_float32():
        return value
    return with_rule(lambda x: x[0], rule, (value, stop_gradient(is_lost)))


def _too_few_digits(subject: str) -> str:
    return f"Rounding in float32 leaves fewer than three digits of {subject}. {USE_FLOAT64}"


def disturbed(x: Numbers) -> Array:
    """Numbers in float32 with their last bit flipped. Equal ones stay equal, and zeros stay."""
    x = on_host(stop_gradient(x))
    xp = namespace(x)
    if xp.iscomplexobj(x):
        real, imaginary = on_host((disturbed(x.real), disturbed(x.imag)))
        return on_device(real + np.complex64(1j) * imaginary)
    x = xp.asarray(x, np.float32)
    return on_device(xp.where(x == 0, x, (x.view(np.int32) ^ np.int32(1)).view(np.float32)))
