"""What a drift does at the boundary of a domain, which the whole sum that it stands in decides."""

from typing import Any

import numpy as np

from ..._runtime.arrays import Numbers, namespace, on_host, stop_gradient
from ..._runtime.checks import when_known
from ..._runtime.warnings import unchecked
from ...geometry.faces import speed_into_walls
from ...monitor.damping import Carried
from .abstract import AbstractOperator
from .composite import map_simple_parts, simple_parts

#: A flow goes along a wall unless this share of its speed is into it. A circle of 64 sides has 5%.
_INTO_A_WALL = 0.1
#: The fractions of a run at which an operator that changes is looked at. No period fits them.
LOOKS = 0.0, 0.31, 0.73, 0.98

_UNDECIDED = (
    "Some terms of this sum are `regional` and others are not, so they do not decide whether its "
    "`Drift` crosses the boundary. Give that `regional=True` for closed walls, or `regional=False` "
    "to let mass leave with the flow."
)
_GATHERS = (
    "This `Drift` flows into a closed wall, and there it outweighs regional jumps of an order sp "
    "of at most 1. So mass gathers on the wall, and no density is the answer. Let the velocity "
    "vanish at the wall, add a regional term of a higher order, such as s = 1, or let mass leave, "
    "with `Drift(..., regional=False)`."
)


def boundaries_of(op: AbstractOperator) -> tuple[Any, set[bool]]:
    """The data outside that any term has, and whether each term that has a say is regional.

    The integrals have the say or, if there are none, those drifts that were given a boundary.
    """
    given = [(part, x) for part in simple_parts(op) if (x := part._boundary()) is not None]
    of_integrals = {regional for part, (_, regional) in given if not part._properties.has_drift}
    exterior = next((g for _, (g, _) in given if g is not None), None)
    return exterior, of_integrals or {regional for _, (_, regional) in given}


def with_one_boundary(op: AbstractOperator) -> AbstractOperator:
    """A drift that was given no boundary takes that of the other terms, if they agree."""
    if not op._properties.has_drift or op._properties.varies:
        return op
    exterior, kinds = boundaries_of(op)

    def with_boundary(part: AbstractOperator) -> AbstractOperator:
        taken = part._with_boundary(exterior, kinds == {True})
        if taken is not part and len(kinds) > 1:
            raise ValueError(_UNDECIDED)
        return taken

    return map_simple_parts(with_boundary, op)


def changes_its_boundary(op: AbstractOperator) -> bool:
    """Whether the terms must be added at each time, for a drift to learn of the boundary."""
    if not op._properties.varies:
        return False
    with unchecked():
        first = op.at(0.0)
    exterior, kinds = boundaries_of(first)
    return (exterior is not None or True in kinds) and first._properties.has_drift


def _is_closed(op: AbstractOperator) -> bool:
    """Whether no drift in it crosses the boundary."""
    drifts = (part for part in simple_parts(op) if part._properties.has_drift)
    return all(part._properties.conserves_mass for part in drifts)


def _has_regional_jumps(op: AbstractOperator) -> bool:
    """Whether it diffuses, and only by regional integrals."""
    diffusions = [part for part in simple_parts(op) if part._properties.diffuses]
    return bool(diffusions) and all(
        x._boundary() and x._properties.conserves_mass for x in diffusions
    )


def check_walls(op: AbstractOperator) -> None:
    """Refuse a drift that would gather mass on a closed wall."""

    def check(speed: np.ndarray, into_walls: np.ndarray, order: np.ndarray) -> None:
        if order <= 1 and into_walls > _INTO_A_WALL * speed:
            raise ValueError(_GATHERS)

    if not (op.grid.outside.is_bounded and op._properties.has_drift) or op._properties.varies:
        return
    if _has_regional_jumps(op) and _is_closed(op) and (b := op._velocity()) is not None:
        grid: Any = op.grid
        b = on_host(stop_gradient(b)).real
        speed = ((b**2).sum(axis=0) ** 0.5).max()
        when_known(check, speed, speed_into_walls(grid.finite_volumes(), b), _highest_order(op))


def _highest_order(op: AbstractOperator) -> Numbers:
    """That of the integrals whose coefficients are not zero."""
    orders = [
        (1 if c is None else on_host(c) != 0) * on_host(part.tail_order)
        for c, term in op._terms()
        for part in simple_parts(term)
        if part._properties.diffuses
    ]
    return namespace(orders).array(orders).max()


def _diffusivity(op: AbstractOperator) -> Numbers:
    """The D of its terms -D Δ."""
    return sum(
        abs(1.0 if c is None else on_host(c)) * (on_host(term.tail_order) == 2)
        for c, term in op._terms()
        if term._properties.diffuses and term._properties.is_symmetric
    )


def carried_by(op: AbstractOperator | None, duration: Numbers = 0.0) -> Carried | None:
    """What the check of resolution must know of the finite differences in `op`, if it has any."""
    if op is None or not op.grid.outside.is_bounded:
        return None
    with unchecked():
        moments = [op.at(x * duration) for x in LOOKS] if op._properties.varies else [op]
    diffusivity = stop_gradient(sum(map(_diffusivity, moments)) / len(moments))
    velocities: list[Any] = on_host(stop_gradient([x._velocity() for x in moments]))
    if velocities[0] is None:
        return Carried(np.zeros((op.grid.axis_count, *op.grid.shape)), False, 0.0, diffusivity)
    xp, is_closed, singularity = namespace(velocities), _is_closed(moments[0]), 0.0
    speeds = abs(xp.stack(velocities)).max(axis=0)
    if is_closed and _has_regional_jumps(moments[-1]):
        grid: Any = op.grid
        volumes, order = grid.finite_volumes(), stop_gradient(_highest_order(moments[-1]))
        across = xp.array(
            [speed_into_walls(volumes, x) for b in velocities for x in (b.real, -b.real)]
        ).max()
        singularity = namespace(order).maximum(2 - order, 0) * across / (speeds.max() + 1e-30)
    return Carried(speeds, is_closed, singularity, diffusivity)
