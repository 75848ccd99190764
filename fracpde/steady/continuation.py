"""Reaching a p far from 2 by way of those between.

For large p, Φ is so flat at small differences and so steep at large ones that Newton's method
converges only from very near. Close to p = 1 it is the other way round.
"""

from collections.abc import Callable
from typing import Any

from .._core.arrays import is_traced, on_device, on_host
from .._core.progress import report
from .._core.types import Fields
from ..operators.base.abstract import AbstractOperator, map_simple_parts
from ..operators.p_laplacian import FractionalPLaplacian
from .newton import Root

_FIRST_STRIDE = 0.25
_SHORTEST_STRIDE = 0.004
_LONGER = 1.5  # the growth of the stride after a success


def towards_linear(op: AbstractOperator, fraction: float) -> AbstractOperator:
    """The operator with (p - 1)^fraction in place of each p - 1, so that 0 gives p = 2."""

    def moved(part: AbstractOperator) -> AbstractOperator:
        if not isinstance(part, FractionalPLaplacian):
            return part
        return part._replace(p=on_device(1 + (on_host(part.p) - 1) ** fraction))

    return map_simple_parts(moved, op)


def by_continuation(attempt: Callable[[float, Any], tuple[Root, Any]], guess: Fields) -> Any | None:
    """The solution for the fraction 1, or `None` if the way there is lost.

    `attempt(fraction, guess)` solves the problem for `towards_linear(op, fraction)`, and
    returns the root and the solution as the next guess.
    """
    reached, fraction, stride = None, 0.0, _FIRST_STRIDE
    while stride >= _SHORTEST_STRIDE:
        report(f"continuing in p, {fraction:.0%} of the way")
        root, solution = attempt(fraction, guess)
        assert not is_traced(root)
        if root.converged and fraction == 1:
            return solution
        if root.converged:
            reached, guess, stride = fraction, solution, min(_LONGER * stride, _FIRST_STRIDE)
        elif reached is None:
            return None
        else:
            stride /= 2
        fraction = min(reached + stride, 1.0)
    return None
