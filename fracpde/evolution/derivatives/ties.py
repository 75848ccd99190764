"""A warning for a derivative that parts nodal values which the solution keeps equal.

For p < 2 the slope of Φ is infinite at such a tie, and just above 2 it falls to zero too steeply.
Ties last where u is constant or symmetric. The solvers put a finite slope in its place, and a
derivative that meets that slope depends on what it was taken to be.
"""

import functools
from typing import Any

import numpy as np
from jax import Array

from ..._runtime import unstable
from ..._runtime.arrays import stop_gradient
from ..._runtime.checks import when_known
from ..._runtime.leaves import no_change, with_rule
from ..._runtime.warnings import warn
from .guide import Report

# From this p on, the slope that smoothing gives a tie is too small to matter.
_SMOOTH_AT_TIES = 2.5

_EQUAL = 1e-12
_PARTED = 1e-8
_LEAST_TIES = 3  # fewer may be chance

_MESSAGE = (
    "The solution stays equal at several nodes, as a constant or symmetric one does, and this "
    f"derivative parts them. For p below {_SMOOTH_AT_TIES}, other than 2, the operator has no "
    "usable slope there, so the derivative may be off by its own size. For symmetric data, move "
    "the grid's `center` off the symmetry. At a constant, take differences of a finite size."
)


def watched_for_ties(us: Array, last: Array, report: Report, least_p: Any) -> Array:
    """The snapshots `us` of a field, with a derivative that warns if it parts ties.

    `last` is the field at the end. The tangent in its `report` says whether the inputs can part
    ties. Whether they do, or in reverse mode whether the result is read in a way that tells, is
    known only when the derivative is taken.
    """

    def rule(x: Any, _: list[int], change: list[Any]) -> tuple[Any, Any]:
        us, last, report, least_p = x
        known = last, report.tangent, report.by_probes, least_p
        (checked,) = _checked.bind(*known, change[0], check=_check, shapes=_shapes(us))
        return watched_for_ties(*x), checked

    return with_rule(lambda x: x[0], rule, (us, *stop_gradient((last, report, least_p))))


def _check(is_reverse: bool, last: Any, tangent: Any, by_probes: Any, p: Any, change: Any) -> None:
    def parts(values: np.ndarray) -> bool:
        rows = np.nan_to_num(values, posinf=0.0, neginf=0.0).reshape(-1, u.size)[:, order]
        gaps = np.abs(np.diff(rows))[:, tied]
        return bool(gaps.max() > _PARTED * np.abs(rows).max())

    if p >= _SMOOTH_AT_TIES:
        return
    order = np.argsort(u := np.ravel(last))
    tied = np.abs(np.diff(u[order])) <= _EQUAL * np.abs(u[order][1:])
    # A probe parts mirror images, whether or not the numbers behind an array such as u0 do. Those
    # mostly keep the symmetry, so there only a plateau counts.
    longest = np.diff(np.flatnonzero(np.r_[True, ~tied, True])).max()
    is_known = not (is_reverse and by_probes) or longest > u.size / 4
    if is_known and tied.sum() >= _LEAST_TIES and parts(tangent) and parts(change):
        warn(_MESSAGE)


def _shapes(x: Any) -> tuple:
    return ((x.shape, x.dtype),)


def _evaluate(*inputs: Any, check: Any, **_: Any) -> list:
    when_known(functools.partial(check, False), *inputs)
    return [inputs[-1]]


def _transpose(weights: list, inputs: list, *, check: Any, **_: Any) -> list:
    when_known(functools.partial(check, True), *inputs[:-1], *weights)
    return [None] * (len(inputs) - 1) + list(weights)


def _differentiate(primals: list, tangents: list, **parameters: Any) -> tuple[list, list]:
    found = _checked.bind(*primals, **parameters)
    return found, [no_change(found[0]) if tangents[-1] is None else tangents[-1]]


def _batch(inputs: list, axes: list, *, check: Any, **_: Any) -> tuple[list, list]:
    size = next(x.shape[k] for x, k in zip(inputs, axes, strict=True) if k is not None)
    shapes = _shapes(inputs[-1])
    each = functools.partial(_check_each, check, tuple(axes), size)
    return _checked.bind(*inputs, check=each, shapes=shapes), [axes[-1]]


def _check_each(check: Any, axes: tuple, size: int, is_reverse: bool, *inputs: Any) -> None:
    for index in range(size):
        pairs = zip(inputs, axes, strict=True)
        check(is_reverse, *(x if k is None else np.take(x, index, k) for x, k in pairs))


#: Its last input, in which it is linear. Both it and its transpose run a check on the host.
_checked = unstable.linear_primitive(
    "fracpde_checked_tangent", _evaluate, _transpose, _differentiate, _batch
)
