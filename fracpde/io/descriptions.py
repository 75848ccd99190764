"""Grids and operators as attributes and arrays. Each class says what defines it."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._fields import common_grid, field_keys, from_fields, operator_list
from ..grids.base import AbstractGrid
from ..operators.base.abstract import AbstractOperator
from .format import Variable, Variables


def describe(ops: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The attributes and the named arrays that define an operator, or a system's, and its grid."""
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, AbstractOperator):
            parts = {name: encode(part) for name, part in value.describe().items()}
            return {"operator": type(value).__name__, **parts}
        if isinstance(value, np.ndarray):
            arrays[name := f"parameter_{len(arrays)}"] = value
            return {"variable": name}
        return list(map(encode, value)) if isinstance(value, list | tuple) else value

    keys, entries = field_keys(ops), encode(operator_list(ops))
    attributes = common_grid(ops).describe()
    if keys == [None] and all(np.isscalar(value) for value in entries[0].values()):
        return attributes | entries[0], arrays
    attributes["operator"] = entries[0]["operator"] if keys == [None] else "system"
    attributes["operators"] = json.dumps(list(zip(keys, entries, strict=True)))
    return attributes, arrays


def operator_tables(arrays: dict[str, np.ndarray]) -> Variables:
    """The arrays of `describe` as variables."""
    meaning = "table of a function in the attribute `operators`"
    return {
        name: Variable(tuple(f"{name}_{k}" for k in range(values.ndim)), values, meaning)
        for name, values in arrays.items()
    }


def restore_grid(attributes: dict[Any, Any]) -> AbstractGrid:
    """The inverse of a grid's `describe`."""
    return _named(AbstractGrid, attributes["grid"]).restore(attributes)


def restore(attributes: dict[Any, Any], arrays: Any) -> Any:
    """The inverse of `describe`."""
    grid = restore_grid(attributes)

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(decode, value))
        if not isinstance(value, dict):
            return value
        if "variable" in value:
            return np.asarray(arrays[value["variable"]])
        parts = {name: decode(part) for name, part in value.items()}
        return _named(AbstractOperator, value["operator"]).restore(grid, parts)

    if "operators" not in attributes:
        return decode(dict(attributes))
    keys, entries = zip(*json.loads(attributes["operators"]), strict=True)
    return from_fields(list(keys), map(decode, entries))


def _named(base: Any, name: str) -> Any:
    """The class of that name. A new grid or operator is found once it has been imported."""

    def family(cls: Any) -> Iterator[Any]:
        for child in cls.__subclasses__():
            yield child
            yield from family(child)

    if (found := next((cls for cls in family(base) if cls.__name__ == name), None)) is None:
        raise ValueError(f"there is no grid or operator called {name!r}")
    return found
