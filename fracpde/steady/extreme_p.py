"""Where p is so near 1 that the default scheme of tensor grids has no true root.

That scheme lets Newton's method come no closer than a tolerance, which is also the width over which
Φ is rounded off. Close to p = 1 this changes the root itself, by far more than the tolerance.
"""

from collections.abc import Sequence

from .._core.arrays import is_traced, namespace, on_host, stop_gradient
from .._core.checks import unless_failed
from .._core.types import Numbers, SameKind
from .._core.warnings import warn
from ..operators.base.abstract import AbstractOperator
from ..operators.base.description import simple_parts
from ..operators.p_laplacian import FractionalPLaplacian
from ..spaces.base.grid import AbstractGrid
from ..spaces.monitor import limits
from ..spaces.monitor.checks import OR_CONVERGE

# These were set on the radial problems of benchmarks/extremes.py. On 40² nodes a steady state is
# off by 3% at p = 1.2, by up to 8% at 1.15, and by more than its size at 1.1. An eigenfunction can
# be off by half of its size at 1.27.
LEAST_P_OF_STEADY_STATES, LEAST_P_OF_EIGENPAIRS = 1.2, limits.P_ON_TENSOR_GRIDS[0]
_NODES_NEAR_P_1 = 48


def unless_too_near_p_1(
    start: SameKind,
    operators: Sequence[AbstractOperator | None],
    tolerance: Numbers,
    least_p: float,
) -> SameKind:
    """The `start` of Newton's method with this `tolerance`, or a refusal before the work."""
    parts = (part for op in operators if op is not None for part in simple_parts(op))
    exponents = [part.p for part in parts if isinstance(part, FractionalPLaplacian)]
    exponents, tolerance = on_host(stop_gradient((exponents, tolerance)))
    if not exponents or not (is_traced(tolerance) or tolerance > limits.NEWTON_TOLERANCE):
        return start
    is_too_near = (namespace(exponents).array(exponents) < least_p).any()
    message = (
        "So close to p = 1, the result on a tensor grid is off by anything from a few per cent to "
        f"many times its size. Take p of at least {least_p:g} or, for radial data, a "
        "`LogRadialGrid`."
    )
    is_refused = is_too_near & (tolerance > limits.NEWTON_TOLERANCE)
    return unless_failed(start, is_refused, message, ValueError)


def check_nodes_near_p_1(grid: AbstractGrid, tolerance: Numbers) -> bool:
    """Whether there are enough nodes for a steady state with this `tolerance`. If not, it warns.

    The error is smooth, so the shape of u does not show it.
    """
    is_coarse = tolerance > limits.NEWTON_TOLERANCE and min(grid.shape) < _NODES_NEAR_P_1
    if is_coarse:
        warn(
            f"So close to p = 1, a steady state on fewer than {_NODES_NEAR_P_1} nodes along each "
            f"axis can be off by several per cent. Raise N, {OR_CONVERGE}",
            of_grid=True,
        )
    return not is_coarse
