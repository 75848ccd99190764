"""Whatever a computation returns, in one dataset: results, arrays, and containers of those.

The nesting is written as JSON. Each array becomes a variable that is named by its place, such as
`value.0`. A result inside a container has its place put before the names of its variables,
dimensions and attributes. A result that is the whole value keeps the names that it has alone.
"""

import collections
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.arrays import on_device
from ..io import files, format, run
from ..io.descriptions import describe, operator_tables, restore, restore_grid
from ..operators.base.abstract import AbstractOperator
from ..spaces.base.grid import AbstractGrid
from .branches import Branch, read_branch
from .modes import Stability, read_stability
from .solution import Snapshot, Solution, from_run
from .stationary import Eigenpairs, SteadyState, read_eigenpairs, read_steady_state

if TYPE_CHECKING:
    from xarray import Dataset

#: For each kind of thing that has a dataset of its own, the function that reads that.
READERS = {
    "Solution": lambda dataset: from_run(run.from_dataset(dataset)),
    "SteadyState": read_steady_state,
    "Eigenpairs": read_eigenpairs,
    "Stability": read_stability,
    "Branch": read_branch,
    "operator": lambda dataset: restore(dataset.attrs, dataset),
}

_ROOT = "value"
_NUMBERS = bool | int | float | complex | np.generic | np.ndarray | jax.Array

Entry = dict[str, Any]


def plain_description(grid: AbstractGrid) -> dict[str, Any]:
    """The attributes of a grid, in types that JSON has."""
    return {name: np.asarray(value).tolist() for name, value in grid.describe().items()}


class NestedWriter:
    """It gathers the parts of a value. Arrays that end in the shape of `grid` get its axes."""

    def __init__(self, grid: AbstractGrid):
        self.grid = grid
        self.variables: format.Variables = {}
        self.parts: list[Dataset] = []

    def add(self, value: object, place: str = _ROOT) -> Entry:
        """Take in `value`, and return the entry from which `read_nested` rebuilds it."""
        if value is None or isinstance(value, str):
            return {"type": "literal", "value": value}
        if isinstance(value, _NUMBERS):
            return self._add_numbers(value, place)
        if isinstance(value, AbstractGrid):
            return {"type": "grid", "grid": plain_description(value)}
        if isinstance(value, Solution | SteadyState | Eigenpairs | Stability | Branch):
            return self._add_part(type(value).__name__, value.to_xarray(), place)
        if isinstance(value, AbstractOperator):
            attributes, arrays = describe(value)
            dataset = format.as_dataset(operator_tables(arrays), attributes)
            return self._add_part("operator", dataset, place)
        if isinstance(value, Snapshot):
            inner = self.add({"t": value.t, "u": value.u, "grid": value.grid}, place)
            return inner | {"type": "Snapshot"}
        if isinstance(value, dict):
            return {"type": "dict", **self._add_items(value, place)}
        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            items = self._add_items(value._asdict(), place)
            return {"type": "namedtuple", "name": type(value).__name__, **items}
        if isinstance(value, tuple | list):
            items = self._add_items(dict(enumerate(value)), place)
            return {"type": "tuple" if isinstance(value, tuple) else "list", **items}
        raise TypeError(
            f"`{place}` is a {type(value).__name__}, which cannot be saved without its code. Save "
            "`dataclasses.replace(found, value=...)` with its arrays in a dict or a tuple."
        )

    def dataset(self, outer: "Dataset") -> "Dataset":
        """`outer` with all that was added."""
        parts = [*self.parts, format.as_dataset(self.variables, {}), outer]
        merged = files.import_xarray().merge(parts, join="exact", compat="no_conflicts")
        merged.attrs = {name: value for part in parts for name, value in part.attrs.items()}
        return merged

    def _add_items(self, items: dict[Any, Any], place: str) -> Entry:
        keys = [key.item() if isinstance(key, np.generic) else key for key in items]
        if not all(isinstance(key, str | int | float) for key in keys):
            raise TypeError(f"The keys of `{place}` must be strings or numbers; received {keys}.")
        names = keys if format.field_names(keys) == keys else range(len(keys))
        pairs = zip(names, items.values(), strict=True)
        return {"keys": keys, "items": [self.add(item, f"{place}.{name}") for name, item in pairs]}

    def _add_numbers(self, value: object, place: str) -> Entry:
        array, count = np.asarray(value), len(self.grid.shape)
        if np.ma.is_masked(value):
            raise TypeError(f"`{place}` has masked entries. Fill them first, with `.filled(...)`.")
        if array.dtype.kind not in "biufc":
            raise TypeError(f"`{place}` must hold numbers to be saved; received {array.dtype}.")
        dims, leading = [f"{place}.axis_{k}" for k in range(array.ndim)], None
        if array.shape[-count:] == self.grid.shape:
            leading, nodes = dims[:-count], self.grid.tensor.node_set
            dims = leading + self.grid.axis_names()
            array = nodes.picture(array) if array.dtype.kind in "fc" else nodes.filled(array)
            self.variables |= format.coordinates(self.grid)
        self.variables |= format.real_variables(place, tuple(dims), array, place)
        kinds = {"jax": jax.Array, "numpy": np.ndarray, "numpy scalar": np.generic}
        kind = next((name for name, cls in kinds.items() if isinstance(value, cls)), "number")
        return {"type": kind, "variable": place, "leading": leading}

    def _add_part(self, kind: str, dataset: "Dataset", place: str) -> Entry:
        prefix = "" if place == _ROOT else f"{place}."
        names = sorted(map(str, {*dataset.variables, *dataset.dims}))
        part = dataset.rename({name: prefix + name for name in names})
        part.attrs = {prefix + name: value for name, value in dataset.attrs.items()}
        self.parts.append(part)
        return {"type": kind, "prefix": prefix}


def read_nested(dataset: "Dataset", entry: Entry, grid: AbstractGrid) -> PyTree:
    """The value for which `NestedWriter.add` returned `entry`."""
    kind = entry["type"]
    if kind == "literal":
        return entry["value"]
    if kind == "grid":
        return restore_grid(entry["grid"])
    if kind in READERS:
        return READERS[kind](_part(dataset, entry["prefix"]))
    if "variable" in entry:
        array = format.stored_values(dataset, entry["variable"])
        if entry["leading"] is not None:
            format.check_layout(dataset, entry["variable"], grid, tuple(entry["leading"]))
            array = grid.tensor.node_set.nodal(array)
        if kind == "jax":
            return on_device(array)
        return array if kind == "numpy" else array[()] if kind == "numpy scalar" else array.item()
    items = [read_nested(dataset, item, grid) for item in entry["items"]]
    if kind in ("tuple", "list"):
        return tuple(items) if kind == "tuple" else items
    if kind == "namedtuple":
        return collections.namedtuple(entry["name"], entry["keys"], rename=True)(*items)
    named = dict(zip(entry["keys"], items, strict=True))
    return Snapshot(**named) if kind == "Snapshot" else named


def _part(dataset: "Dataset", prefix: str) -> "Dataset":
    def stripped(names: Any) -> dict[str, str]:
        return {x: x.removeprefix(prefix) for x in names if x.startswith(prefix)}

    part = dataset.drop_vars([x for x in dataset.variables if not str(x).startswith(prefix)])
    part = part.rename(stripped({*part.variables, *part.dims}))
    part.attrs = {short: dataset.attrs[name] for name, short in stripped(dataset.attrs).items()}
    return part
