"""Refusing the exponents for which the default scheme of tensor grids has no true root."""

from .._runtime.arrays import Numbers, on_host
from .._runtime.checks import unless_failed
from ..monitor import limits


def unless_too_near_p_1(start: Numbers, tolerance: Numbers) -> Numbers:
    """The `start` of Newton's method, unless the scheme lets that come no closer than `tolerance`.

    The tolerance is also the width over which Φ is rounded off. Close to p = 1 that changes the
    root itself, by far more than the tolerance, so the refusal comes before the work.
    """
    message = (
        "So close to p = 1, a steady state or an eigenfunction on a tensor grid is off by anything "
        "from a few per cent to many times its size. Take p of at least 1.3 or, for radial data, a "
        "`LogRadialGrid`."
    )
    return unless_failed(start, on_host(tolerance) > limits.NEWTON_TOLERANCE, message, ValueError)
