"""What a drift does at the boundary of a domain, which the whole sum that it stands in decides."""

from ..._core.arrays import namespace, on_host, stop_gradient
from ..._core.types import Number, Numbers
from ..._core.warnings import unchecked
from ...spaces.base.capabilities import Flow, HasExterior
from ...spaces.base.scheme import Given
from ...spaces.monitor.damping import Carried
from .description import AbstractDescription, simple_parts

#: The fractions of a run at which an operator that changes is looked at. No period fits them.
LOOKS = 0.0, 0.31, 0.73, 0.98

UNDECIDED = (
    "Some terms of this sum are `regional` and others are not, so they do not decide whether its "
    "`Drift` crosses the boundary. Give that `regional=True` for closed walls, or `regional=False` "
    "to let mass leave with the flow."
)


def boundaries_of(op: AbstractDescription) -> tuple[Given, set[bool]]:
    """The data outside that any term has, and whether each term that has a say is regional.

    The integrals have the say or, if there are none, those drifts that were given a boundary.
    """
    given = [(part, x) for part in simple_parts(op) if (x := part._boundary()) is not None]
    of_integrals = {regional for part, (_, regional) in given if not part._properties.has_drift}
    exterior = next((g for _, (g, _) in given if g is not None), None)
    return exterior, of_integrals or {regional for _, (_, regional) in given}


def changes_its_boundary(op: AbstractDescription) -> bool:
    """Whether the terms must be added at each time, for a drift to learn of the boundary."""
    if not op._properties.varies:
        return False
    with unchecked():
        first = op.at(0.0)
    exterior, kinds = boundaries_of(first)
    return (exterior is not None or True in kinds) and first._properties.has_drift


def _is_closed(op: AbstractDescription) -> bool:
    """Whether no drift in it crosses the boundary."""
    drifts = (part for part in simple_parts(op) if part._properties.has_drift)
    return all(part._properties.conserves_mass for part in drifts)


def _has_regional_jumps(op: AbstractDescription) -> bool:
    """Whether it diffuses, and only by regional integrals."""
    diffusions = [part for part in simple_parts(op) if part._properties.diffuses]
    return bool(diffusions) and all(
        x._boundary() and x._properties.conserves_mass for x in diffusions
    )


def _highest_order(op: AbstractDescription) -> Numbers:
    """That of the integrals whose coefficients are not zero."""
    orders = [
        (1 if c is None else on_host(c) != 0) * on_host(part.tail_order)
        for c, term in op._terms()
        for part in simple_parts(term)
        if part._properties.diffuses
    ]
    return namespace(orders).array(orders).max()


def _diffusivity(op: AbstractDescription) -> Number:
    """The D of its terms -D Δ."""
    return sum(
        abs(1.0 if c is None else on_host(c)) * (on_host(term.tail_order) == 2)
        for c, term in op._terms()
        if term._properties.diffuses and term._properties.is_symmetric
    )


def _flow_of(op: AbstractDescription) -> Flow | None:
    """That of its built-in drifts, if it has any."""
    if (velocity := op._velocity()) is None:
        return None
    order = stop_gradient(_highest_order(op)) if _has_regional_jumps(op) else None
    return Flow(on_host(stop_gradient(velocity)), _is_closed(op), order)


def check_walls(op: AbstractDescription) -> None:
    """Refuse a drift that would gather mass on a closed wall."""
    known = op._properties
    has_walls = known.has_drift and not known.varies
    if has_walls and isinstance(op.grid, HasExterior) and (flow := _flow_of(op)) is not None:
        op.grid.check_walls(flow)


def carried_by(op: AbstractDescription | None, duration: Number = 0.0) -> Carried | None:
    """What the check of resolution must know of the finite differences in `op`, if it has any."""
    if op is None or not isinstance(op.grid, HasExterior):
        return None
    with unchecked():
        moments = [op.at(x * duration) for x in LOOKS] if op._properties.varies else [op]
    diffusivity = stop_gradient(sum(map(_diffusivity, moments)) / len(moments))
    return op.grid.carried(list(filter(None, map(_flow_of, moments))), diffusivity)
