"""What defines each of the package's operators in a file, given its grid.

Every release reads what the earlier ones wrote, so no name here can change.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._core.arrays import on_device, on_host
from .._core.checks import numeric
from .._core.functions.fields import Table
from .._core.types import Number, Operators
from ..operators.base.abstract import AbstractOperator, Assembled, Sum, Weighted
from ..operators.drift import Drift, velocity_at_nodes
from ..operators.jumps import Jumps
from ..operators.linear import FractionalLaplacian
from ..operators.multiplier import Multiplier
from ..operators.nonlinear_diffusion import NonlinearDiffusion
from ..operators.p_laplacian import FractionalPLaplacian
from ..operators.time_dependent import TimeDependent
from ..operators.variable_order import VariableOrder, orders_at_nodes
from ..spaces.base.capabilities import HasExterior, domain_of
from ..spaces.base.space import AbstractSpace
from .own_operators import describe_own, restore_own

Attributes = dict[str, Any]

#: The name under which any operator of a user's is written.
OWN = "own"
#: Where the `phi` of a `NonlinearDiffusion` is tabulated.
_TABULATED = np.r_[-np.logspace(6, -6, 49), 0, np.logspace(-6, 6, 49)]


def _describe_boundary(op: Operators) -> Attributes:
    if op.exterior is None:
        return {"regional": 1} if op.regional else {}
    return op.grid.describe_exterior(op.exterior)


def _boundary(grid: AbstractSpace, saved: Attributes) -> Attributes:
    exterior = grid.restore_exterior(saved) if isinstance(grid, HasExterior) else None
    return {"exterior": exterior, "regional": bool(saved.get("regional"))}


def _describe_linear(op: FractionalLaplacian) -> Attributes:
    plain = {"s": float(op.s), "p": 2.0, "scheme": op.grid.linear_scheme.name, "normalized": 1}
    return plain | _describe_boundary(op)


def _describe_nonlinear(op: FractionalPLaplacian) -> Attributes:
    found = {"s": float(op.s), "p": float(op.p), "scheme": str(op.scheme)}
    found |= {"normalized": int(op.normalized), "memory_budget": op.memory_budget}
    # A later release may have another default, so the number itself is kept too.
    levels = {"levels": op.levels, "levels_given": int(bool(op._levels))} if op.levels else {}
    return found | _describe_boundary(op) | levels


def _restore_nonlinear(grid: AbstractSpace, saved: Attributes) -> AbstractOperator:
    levels, default = saved.get("levels"), grid.scheme_named(saved["scheme"]).default_levels(grid)
    return FractionalPLaplacian(
        grid,
        *(saved[name] for name in ("s", "p", "scheme", "normalized")),
        memory_budget=saved["memory_budget"],
        levels=levels if levels and (saved["levels_given"] or levels != default) else None,
        **_boundary(grid, saved),
    )


def _describe_multiplier(op: Multiplier) -> Attributes:
    values = np.asarray(op._values()[0] if op.radial else op._signed_parts())
    found = {"symbol": values.real, **({"symbol_imag": values.imag} if op.is_complex else {})}
    return found if op.radial else found | {"radial": 0}


def _restore_multiplier(grid: AbstractSpace, saved: Attributes) -> AbstractOperator:
    values = saved["symbol"] + (1j * saved["symbol_imag"] if "symbol_imag" in saved else 0)
    return Multiplier(grid, Table("symbol", values, grid), bool(saved.get("radial", True)))


def _describe_jumps(op: Jumps) -> Attributes:
    left, right = map(float, op.tempering)
    found = {
        "s": float(op.s),
        "skew": float(op.skew),
        "tempering_left": left,
        "tempering_right": right,
    }
    exterior, _ = op._boundary()
    return found if exterior is None else found | domain_of(op.grid).describe_exterior(exterior)


def _restore_jumps(grid: AbstractSpace, saved: Attributes) -> AbstractOperator:
    tempering, exterior = (
        (saved["tempering_left"], saved["tempering_right"]),
        _boundary(grid, saved)["exterior"],
    )
    return Jumps(grid, saved["s"], saved["skew"], tempering, exterior=exterior)


def _restore_drift(grid: AbstractSpace, saved: Attributes) -> AbstractOperator:
    """One that was open may join a regional sum, as it could before it was saved."""
    exterior, regional = _boundary(grid, saved).values()
    return Drift(grid, saved["velocity"], exterior=exterior, regional=regional or None)


def _describe_composition(op: NonlinearDiffusion) -> Attributes:
    values = op.phi.values if isinstance(op.phi, Table) else op._at(_TABULATED)
    return {"op": op.op, "u": _TABULATED, "phi": np.asarray(values)}


def _describe_sum(op: Sum) -> Attributes:
    def written(c: Number) -> object:
        return [float(c.real), float(c.imag)] if np.iscomplexobj(c) else float(c)

    coefficients = [None if c is None else written(c) for c in on_host(op.coefficients)]
    return {"coefficients": coefficients, "terms": op._parts()}


def _restore_sum(grid: AbstractSpace, saved: Attributes) -> AbstractOperator:
    def read(c: object) -> PyTree:
        return on_device(
            numeric("c", complex(*c) if isinstance(c, list) else c, allow_complex=True)
        )

    coefficients = [None if c is None else read(c) for c in saved["coefficients"]]
    return Sum(grid, list(zip(coefficients, saved["terms"], strict=True)))


class _Entry(NamedTuple):
    describe: Callable[[Any], Attributes]
    restore: Callable[[AbstractSpace, Attributes], AbstractOperator]


_REGISTRY: dict[Any, _Entry] = {
    FractionalLaplacian: _Entry(
        _describe_linear,
        lambda grid, x: FractionalLaplacian(grid, x["s"], **_boundary(grid, x)),
    ),
    FractionalPLaplacian: _Entry(_describe_nonlinear, _restore_nonlinear),
    Multiplier: _Entry(_describe_multiplier, _restore_multiplier),
    Jumps: _Entry(_describe_jumps, _restore_jumps),
    Drift: _Entry(
        lambda op: {"velocity": np.asarray(velocity_at_nodes(op))} | _describe_boundary(op),
        _restore_drift,
    ),
    VariableOrder: _Entry(
        lambda op: {"s": np.asarray(orders_at_nodes(op))},
        lambda grid, x: VariableOrder(grid, x["s"]),
    ),
    NonlinearDiffusion: _Entry(
        _describe_composition,
        lambda grid, x: NonlinearDiffusion(x["op"], Table("phi", x["phi"], grid)),
    ),
    TimeDependent: _Entry(
        lambda op: {"initial": op._initial}, lambda _, x: TimeDependent._restored(x["initial"])
    ),
    Sum: _Entry(_describe_sum, _restore_sum),
    Weighted: _Entry(
        lambda op: {"a": np.asarray(op.a), "op": op.op}, lambda grid, x: Weighted(x["a"], x["op"])
    ),
}


def registered_class(cls: Any) -> Any:
    """The class of ours that an operator of this class is saved as, or `None` for a user's own."""
    return next((x for x in cls.__mro__ if x in _REGISTRY and x.apply is cls.apply), None)


def describe_operator(op: AbstractOperator) -> Attributes:
    """Its attributes, with its name as "operator". Other operators may be among them."""
    if isinstance(op, Assembled):
        return describe_operator(op.op)
    if (cls := registered_class(type(op))) is None:
        return {"operator": OWN, **describe_own(op)}
    return {"operator": cls.__name__, **_REGISTRY[cls].describe(op)}


def restore_operator(grid: AbstractSpace, saved: Attributes) -> AbstractOperator:
    """The inverse of `describe_operator`."""
    if (name := saved["operator"]) == OWN:
        return restore_own(grid, saved)
    for cls, entry in _REGISTRY.items():
        if cls.__name__ == name:
            return entry.restore(grid, saved)
    raise ValueError(f"there is no operator called {name!r}")
