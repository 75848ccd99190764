"""The refusal of a derivative that parts nodal values between which Φ has no usable slope.

For p < 2 the slope of Φ is infinite at a tie, and just above 2 it falls to zero too steeply. The
default schemes round Φ off over the change of u in a few cells, so only a constant u has such ties.
In a scheme with the exact Φ, every symmetric u has them. The solvers put a finite slope in their
place, and a derivative that meets that slope depends on what it was taken to be.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._core import unstable
from ..._core.arrays import stop_gradient
from ..._core.checks import SolverError, when_known
from ..._core.leaves import no_change, with_rule
from ..._core.types import Fields
from ...spaces.base.properties import Properties
from .guide import Report

# From this p on, the slope that smoothing gives a tie is too small to matter.
_SMOOTH_AT_TIES = 2.5

_EQUAL = 1e-12
_PARTED = 1e-8
_LEAST_TIES = 3  # fewer may be chance

_CAUSE = (
    f"This derivative parts nodal values that stay equal. For p below {_SMOOTH_AT_TIES}, other "
    "than 2, the operator has no usable slope between them"
)
_AT_A_CONSTANT = f"{_CAUSE} where u is constant. Take differences of a finite size instead."
_WITH_THE_EXACT_PHI = (
    f"{_CAUSE} in this scheme. Leave `scheme` out, since the default has one unless both s < 0.15 "
    "and p < 1.3; or move the grid's `center` off the symmetry."
)


def watched_for_ties(us: Array, last: Array, report: Report, known: Properties) -> Array:
    """The snapshots `us` of a field, with a derivative that is refused if it parts ties.

    `last` is the field at the end. The tangent in its `report` says whether the inputs can part
    ties. Whether they do, or in reverse mode whether the result is read in a way that tells, is
    known only when the derivative is taken.
    """

    def rule(x: PyTree, _: list[int], change: list[Any]) -> tuple[Any, Any]:
        (checked,) = _checked.bind(*x[1:], change[0], check=_check, shapes=_shapes(x[0]))
        return with_rule(lambda x: x[0], rule, x), checked

    seen = stop_gradient(
        (np.asarray(False) | known.has_sharp_ties, last, report.tangent, known.least_p)
    )
    return with_rule(lambda x: x[0], rule, (us, *seen))


def _check(are_sharp: Array, last: Fields, tangent: PyTree, p: Array, change: PyTree) -> None:
    def parts(values: np.ndarray) -> bool:
        rows = np.nan_to_num(values, posinf=0.0, neginf=0.0).reshape(-1, u.size)[:, order]
        gaps = np.abs(np.diff(rows))[:, tied]
        return bool(gaps.max() > _PARTED * np.abs(rows).max())

    if p >= _SMOOTH_AT_TIES:
        return
    order = np.argsort(u := np.ravel(last))
    tied = np.abs(np.diff(u[order])) <= _EQUAL * np.abs(u[order][1:])
    has_ties = tied.all() or (are_sharp and tied.sum() >= _LEAST_TIES)
    if has_ties and parts(tangent) and parts(change):
        raise SolverError(_AT_A_CONSTANT if tied.all() else _WITH_THE_EXACT_PHI)


def _may_have_ties(are_sharp: Array, last: Array, _: Array, p: Array, *__: Array) -> Array:
    """Under `vmap`, this primitive sees a whole batch of fields, with its axis anywhere."""
    is_flat = jnp.stack(
        [
            (jnp.ptp(last, axis) <= _EQUAL * last.size * jnp.abs(last).max(axis)).any()
            for axis in range(last.ndim)
        ]
    )
    return jnp.any(p < _SMOOTH_AT_TIES) & (jnp.any(are_sharp) | is_flat.any())


def _shapes(x: PyTree) -> tuple:
    return ((x.shape, x.dtype),)


def _evaluate(*inputs: PyTree, check: Callable, **_: object) -> list:
    when_known(check, *inputs, only_if=_may_have_ties)
    return [inputs[-1]]


def _transpose(weights: list, inputs: list, *, check: Callable, **_: object) -> list:
    when_known(check, *inputs[:-1], *weights, only_if=_may_have_ties)
    return [None] * (len(inputs) - 1) + list(weights)


def _differentiate(primals: list, tangents: list, **parameters: object) -> tuple[list, list]:
    found = _checked.bind(*primals, **parameters)
    return found, [no_change(found[0]) if tangents[-1] is None else tangents[-1]]


def _batch(inputs: list, axes: list, *, check: Callable, **_: object) -> tuple[list, list]:
    size = next(x.shape[k] for x, k in zip(inputs, axes, strict=True) if k is not None)
    shapes = _shapes(inputs[-1])
    each = functools.partial(_check_each, check, tuple(axes), size)
    return _checked.bind(*inputs, check=each, shapes=shapes), [axes[-1]]


def _check_each(check: Callable, axes: tuple, size: int, *inputs: PyTree) -> None:
    for index in range(size):
        pairs = zip(inputs, axes, strict=True)
        check(*(x if k is None else np.take(x, index, k) for x, k in pairs))


#: Its last input, in which it is linear. Both it and its transpose run a check on the host.
_checked = unstable.linear_primitive(
    "fracpde_checked_tangent", _evaluate, _transpose, _differentiate, _batch
)
