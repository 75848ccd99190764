"""What a reference quadrature does when its own estimate of its error is large."""

import math
import warnings

from .._core.warnings import AccuracyWarning

#: As shares of the integral of the absolute value: the error that a quadrature aims for, and the
#: one above which its result is of no use as a reference.
TOLERANCE, _USELESS = 1e-5, 1e-3


def judge(place: str, value: float, error: float, size: float, stacklevel: int) -> None:
    """Refuse a `value` that lacks three digits, and warn of one that lacks five.

    At a kink the error cannot be estimated, and is infinite. The value may well be right there.
    """
    if error <= TOLERANCE * size:
        return
    message = (
        f"The quadrature at {place} has an estimated error of {error:.1e} in {value:.6e}. The "
        "function must be smooth there, and level off at infinity: damp it or cut it off far away."
    )
    if _USELESS * size < error < math.inf:
        raise ValueError(message)
    warnings.warn(message, AccuracyWarning, stacklevel=stacklevel + 1)
