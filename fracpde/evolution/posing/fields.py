"""Checking the operators and the initial values of a problem's fields."""

from typing import Any

from jax import Array
from jaxtyping import PyTree

from ..._core.arrays import on_device, on_host, stop_gradient
from ..._core.checks import finite
from ..._core.functions.pointwise import sample
from ..._core.systems import common_grid, field_keys, field_label, from_fields, operator_list
from ..._core.types import Fields, Operators
from ...operators.base.abstract import AbstractOperator
from ...operators.base.compatibility import check_same_grid, field_properties
from ...operators.base.evaluation import check_growth
from ...operators.base.walls import check_walls
from ...spaces.base.grid import AbstractGrid
from ...spaces.base.properties import Properties
from ...spaces.data.jumps import by_cells_if_it_jumps
from ...spaces.monitor.checks import check_data

MAX_FIELDS = 64


def checked_operators(op: Operators) -> Operators:
    """`op`, provided that it is an operator, or a tuple or dict of them on one grid."""
    if isinstance(op, dict) and not all(isinstance(key, str) for key in op):
        raise TypeError(f"The fields of a system must be named by strings; received {list(op)}.")
    op = tuple(op) if isinstance(op, list) else dict(op) if isinstance(op, dict) else op
    if (count := len(field_keys(op))) > MAX_FIELDS:
        raise MemoryError(
            f"A system can have at most {MAX_FIELDS} fields, since each adds about a second of "
            f"compilation; received {count}. For independent problems, use `jax.vmap` over `solve`."
        )
    entries = {key: op if key is None else op[key] for key in field_keys(op)}
    for key, entry in entries.items():
        if not (isinstance(entry, AbstractOperator) or (entry is None and key is not None)):
            raise TypeError(
                f"`{field_label('op', key)}` must be an operator such as `FractionalLaplacian`; "
                f"received {type(entry)}. A system takes a flat tuple or dict "
                "of operators, with `None` for a field that does not diffuse."
            )
    present = [entry for entry in entries.values() if entry is not None]
    if not present:
        raise ValueError("At least one field needs an operator, which gives the system its grid.")
    check_same_grid("The fields of a system", [entry.grid for entry in present])
    for entry in present:
        check_walls(entry)
    return op


def well_posed(ops: Operators, orders: PyTree) -> Operators:
    """The operators, provided that each is well posed with its field's order in time, or with 1."""
    keys = field_keys(ops)
    pairs = zip(
        operator_list(ops), [1.0] * len(keys) if orders is None else on_host(orders), strict=True
    )
    return from_fields(keys, [op and op._for_evolution(order) for op, order in pairs])


def initial_values(ops: Operators, u0: Fields) -> tuple[Any, Any, float]:
    """`u0` as nodal values in the structure of `ops`, and the share of it that was warned of.

    Between the two stand its values at the nodes, if any field entered by its cell averages.
    """
    keys, grid = field_keys(ops), common_grid(ops)
    if keys != [None] and (field_keys(u0) != keys):
        found = type(u0) if field_keys(u0) == [None] else field_keys(u0)
        raise ValueError(
            f"`u0` must be a {type(ops).__name__} with the same fields as `op`, {keys}; "
            f"received {found}."
        )
    values, at_nodes, unresolved = [], [], 0.0
    is_averaged = False
    for key, op, properties in zip(keys, operator_list(ops), field_properties(ops), strict=True):
        name, given = field_label("u0", key), u0 if key is None else u0[key]
        f = sample(name, given, *grid.coordinates()) if callable(given) else None
        u = _checked(grid, name, given if f is None else f.values, properties)
        at_nodes.append(stop_gradient(u))
        if (means := None if f is None else by_cells_if_it_jumps(grid, name, given, f)) is not None:
            u, is_averaged = _checked(grid, name, means, properties), True
        values.append(u)
        if op is not None:
            op.check_data(name, on_host(stop_gradient(u)))
            check_growth(op, name, u, f)
        unresolved = unresolved or check_data(
            grid, name, f, u, properties.allows_jumps, is_averaged=means is not None
        )
    return (
        from_fields(keys, values),
        from_fields(keys, at_nodes) if is_averaged else None,
        unresolved,
    )


def _checked(grid: AbstractGrid, name: str, given: object, properties: Properties) -> Array:
    u = grid.checked_values(name, given, allow_complex=properties.is_affine)
    hint = (
        "The outer nodes lie very far out: look for inf/inf or 0·inf there, and 0/0 at 0. Data "
        "that grows like exp(x) needs a finite interval, with the same function as `exterior`."
    )
    return finite(name, on_device(on_host(u) + 0j) if properties.is_complex else u, hint)
