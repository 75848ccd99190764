"""Grids and operators as attributes and arrays."""

import json
from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._core.systems import common_grid, field_keys, from_fields, operator_list
from .._core.types import Operators
from ..operators.base.abstract import AbstractOperator
from ..spaces.base.space import AbstractSpace
from .format import Variable, Variables
from .operators import describe_operator, restore_operator
from .own_operators import subclasses


def describe(
    ops: Operators, left_out: Collection[str] = ()
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The attributes and the named arrays that define an operator, or a system's, and its grid."""
    arrays: dict[str, np.ndarray] = {}

    def encode(value: object) -> PyTree:
        if isinstance(value, AbstractOperator):
            parts = describe_operator(value).items()
            return {name: encode(part) for name, part in parts if name not in left_out}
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


def restore_grid(attributes: dict[Any, Any]) -> AbstractSpace:
    """The inverse of a grid's `describe`."""
    named = [cls for cls in subclasses(AbstractSpace) if cls.__name__ == attributes["grid"]]
    if not named:
        raise ValueError(f"there is no grid called {attributes['grid']!r}")
    return max(named, key=lambda cls: cls.__module__.startswith("fracpde.")).restore(attributes)


def restore(attributes: dict[Any, Any], arrays: PyTree) -> PyTree:
    """The inverse of `describe`."""
    grid = restore_grid(attributes)

    def decode(value: object) -> PyTree:
        if isinstance(value, list):
            return list(map(decode, value))
        if not isinstance(value, dict):
            return value
        if "variable" in value:
            return np.asarray(arrays[value["variable"]])
        return restore_operator(grid, {name: decode(part) for name, part in value.items()})

    if "operators" not in attributes:
        return decode(dict(attributes))
    keys, entries = zip(*json.loads(attributes["operators"]), strict=True)
    return from_fields(list(keys), map(decode, entries))
