"""The range of s for the fractional Laplacian in a domain."""

import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ..._core.arrays import is_traced, namespace, on_device, on_host, stop_gradient
from ..._core.checks import is_float32, require, scalar
from ..._core.precision import unless_rounded
from ..._core.types import Numbers
from ..base.scheme import AbstractLinearScheme

#: In a domain s stays so far below 1, by the bytes of a number. There the constant has a zero.
_BELOW_ONE = {8: 2.0**-27, 4: 2.0**-22}


class AbstractRestricted(AbstractLinearScheme):
    """A scheme that tends, as s nears 1, to differences with the boundary at its true distance."""

    takes_order_one = True

    def checked_order(self, s: ArrayLike) -> Array:
        known = on_host(stop_gradient(order := scalar("s", s, 0.0)))
        return require(order, known <= 1, "In a domain, `s` must be above 0 and at most 1")


def below_one(s: Numbers) -> Array:
    """The order with which such a scheme computes."""
    known = on_host(stop_gradient(s))
    gap = namespace(known).clip(known - 1 + _BELOW_ONE[s.dtype.itemsize], 0, None)
    s = on_device(on_host(s) - gap)
    return _with_checked_derivative(s) if is_float32() and is_traced(s) else s


@jax.custom_jvp
def _with_checked_derivative(s: Array) -> Array:
    return s


@_with_checked_derivative.defjvp
def _check_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """That zero meets a pole, so a derivative in s is a difference of terms of size 1/(1 - s)."""
    (s,), subject = primals, "a derivative in `s` so close to 1"
    return unless_rounded(subject, s, np.finfo(s.dtype).eps, 1 - s), tangents[0]
