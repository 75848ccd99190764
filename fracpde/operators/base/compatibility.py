"""The operators of a sum or of a system: whether they fit together, and what holds for them all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import is_traced, stop_gradient
from ..._core.checks import when_known
from ..._core.systems import operator_list
from ..._core.types import Operators, RealLike
from ...spaces.base.grid import AbstractGrid
from ...spaces.base.properties import NO_OPERATOR, Properties
from .description import AbstractDescription, simple_parts

#: Two exteriors are the same if their values agree to this share of the largest.
_SAME_EXTERIOR = 1e-6
AT_ONE_TIME = (
    "This operator changes in time, so only `solve` takes it as it is. For anything else, such as "
    "`steady_state`, `eigenpairs` or `op(u)`, take it at one time, with `op.at(t)`."
)


def check_constant(ops: Operators) -> None:
    """Refuse an operator, or a system of them, that changes in time."""
    if joint_properties(ops).varies:
        raise TypeError(AT_ONE_TIME)


def field_properties(ops: Operators) -> list[Properties]:
    """The properties of the operator of each field of a problem."""
    return [NO_OPERATOR if op is None else op._properties for op in operator_list(ops)]


def joint_properties(ops: Operators) -> Properties:
    """Those of all its operators together."""
    return Properties.together(field_properties(ops))


def all_simple_parts(ops: Operators) -> list[Any]:
    """The `simple_parts` of the operators of all fields."""
    return [part for op in operator_list(ops) if op is not None for part in simple_parts(op)]


def _are_alike(first: AbstractGrid, other: AbstractGrid) -> bool:
    return len({jax.tree.structure(first), jax.tree.structure(other)}) == 1


def is_same_grid(first: AbstractGrid, other: AbstractGrid) -> bool:
    """Whether two grids, whose scales are known, have the same nodes."""
    return _are_alike(first, other) and np.array_equal(first.L, other.L)


def check_same_grid(owners: str, grids: list[AbstractGrid]) -> None:
    """Refuse grids that differ."""

    def check(first: AbstractGrid, other: AbstractGrid) -> None:
        if not is_same_grid(first, other):
            raise ValueError(
                f"{owners} must share one grid; received {_summary(first)} and {_summary(other)}. "
                "Build all operators on the same grid."
            )

    for other in grids[1:]:
        if not _are_alike(grids[0], other):
            check(*stop_gradient((grids[0], other)))
        if other.L is not grids[0].L:
            when_known(check, grids[0], other, only_if=lambda a, b: jnp.any(a.L != b.L))


def _summary(grid: AbstractGrid) -> str:
    if is_traced(grid):
        return f"a `{type(grid).__name__}` of shape {grid.shape} about {grid.origin}"
    return repr(grid)


def check_same_exterior(op: AbstractDescription, other: AbstractDescription) -> None:
    """u has one value outside, for all terms that look there. Functions are compared at points."""

    def check(a: RealLike | np.ndarray, b: RealLike | np.ndarray) -> None:
        if np.abs(np.subtract(a, b)).max() > _SAME_EXTERIOR * np.abs(a).max():
            raise ValueError(
                "The terms of this sum differ in their `exterior`. Give the same one to every "
                "term, or to none."
            )

    if any(given := [x._properties.has_exterior for x in (op, other)]):
        a, b = op._exterior_values(), other._exterior_values()
        if a is not None and b is not None:
            check(*map(float, given))
            when_known(check, a, b, only_if=lambda a, b: jnp.any(a != b))
