"""What the datasets of steady results share."""

import json
from typing import TYPE_CHECKING, Any

import jax

from .._core.arrays import is_traced, on_device, on_host
from .._core.systems import field_keys, from_fields
from .._core.types import Fields
from ..io import format
from ..io.descriptions import describe, operator_tables
from ..spaces.base.grid import AbstractGrid

if TYPE_CHECKING:
    from xarray import Dataset


def field_variables(
    grid: AbstractGrid, u: Fields, leading: tuple[str, ...] = (), prefix: str = ""
) -> format.Variables:
    """The coordinates, and a variable for each field. `leading` names axes before the grid's."""
    keys, variables, dims = field_keys(u), format.coordinates(grid), (*leading, *grid.axis_names())
    for key, name, x in zip(
        keys, format.field_names(keys), jax.tree.leaves(on_host(u)), strict=True
    ):
        picture = grid.tensor.node_set.picture(x)
        variables |= format.real_variables(prefix + name, dims, picture, format.field_meaning(key))
    return variables


def fields_in(
    dataset: "Dataset", grid: AbstractGrid, leading: tuple[str, ...] = (), prefix: str = ""
) -> Fields:
    """The inverse of `field_variables`. Their keys are in the attribute `fields`."""
    keys, fields = json.loads(dataset.attrs["fields"]), []
    for name in format.field_names(keys):
        format.check_layout(dataset, prefix + name, grid, leading)
        fields.append(on_device(format.field_of(dataset, prefix + name, grid)))
    return from_fields(keys, fields)


def dataset_of(result: Any, variables: format.Variables, attributes: dict[str, Any]) -> "Dataset":
    """With the grid and, if the result knows it, the operator."""
    op = getattr(result, "op", None)
    described, arrays = (result.grid.describe(), {}) if op is None else describe(op)
    attributes = format.header(type(result).__name__) | described | attributes
    return format.as_dataset(variables | operator_tables(arrays), attributes)


def check_single(result: object, is_unbatched: bool) -> None:
    """Refuse to save a result that is traced or a batch."""
    if is_traced(result) or not is_unbatched:
        raise ValueError(
            "Only a single, finished result can be saved: not under jit or vmap. Take one from a "
            "batch with `jax.tree.map(lambda x: x[k], batch)`."
        )
