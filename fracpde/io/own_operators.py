"""A user's own operator in a file. A file holds no code, so it has the operator's fields instead.

It also has what the operator makes of a few fixed vectors. That tells two classes of one name
apart, and a class from what it was before an edit.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._core.arrays import float_dtype, on_device
from .._core.functions.traced import Traced
from .._core.warnings import unchecked
from ..operators.base.abstract import AbstractOperator
from ..operators.base.compatibility import is_same_grid
from ..spaces.base.space import AbstractSpace

#: The heights of the vectors, and the share of an image within which another agrees with it.
_HEIGHTS, _AGREEMENT = (1e-3, 1.0, 1e3), 1e-10
_CONTAINERS = {"tuple": tuple, "list": list}


class SavedOperator(AbstractOperator):
    """What stands for a user's operator in a loaded run, if this process cannot rebuild it."""

    grid: AbstractSpace
    description: dict[str, Any]

    def apply(self, u: Array) -> Array:
        raise ValueError(
            f"This run was made with a `{self.description['class']}`. No class of that name, with "
            "the saved fields, now gives what it did, or one of its fields was a function, which a "
            "file cannot hold. Build the operator again from your own code."
        )


def describe_own(op: AbstractOperator) -> dict[str, Any]:
    """The name of its class, its fields, and its images. This never fails."""
    if isinstance(op, SavedOperator):
        return op.description
    fields = {x.name: _written(getattr(op, x.name), op.grid) for x in dataclasses.fields(op)}
    return {"class": _name_of(type(op)), "fields": list(fields.items()), "images": _images(op)}


def restore_own(grid: AbstractSpace, description: dict[str, Any]) -> AbstractOperator:
    """The operator, if a class that is already defined gives the saved images with those fields."""
    description = {name: description[name] for name in ("class", "fields", "images")}
    for cls in subclasses(AbstractOperator):
        if _name_of(cls) == description["class"]:
            try:
                op = object.__new__(cls)
                vars(op).update({name: _read(x, grid) for name, x in description["fields"]})
            except (LookupError, TypeError):
                continue
            if _agree(_images(op), description["images"]):
                return op
    return SavedOperator(grid, description)


def by_value(written: object) -> PyTree:
    """Descriptions, once read from JSON, with no trace of the type of a single real number."""
    match written:
        case ["literal", int() | float() as number] | ["array", _, [], [number]]:
            return number
        case list():
            return [by_value(x) for x in written]
        case dict():
            return {name: by_value(x) for name, x in written.items()}
    return written


def subclasses(cls: Any) -> Iterator[Any]:
    """All that have been defined, at any depth, with the latest first."""
    for child in reversed(cls.__subclasses__()):
        yield child
        yield from subclasses(child)


def _name_of(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def image_of(op: AbstractOperator, u: np.ndarray) -> np.ndarray:
    """The real and the imaginary part of op(u). They are NaN if it will not take that `u`."""
    try:
        with unchecked():
            apply = Traced(lambda u: op._discretised(reused=False).apply(u), u)
            image = np.asarray(apply(on_device(u)))
    except Exception:  # whatever a user's code raises
        image = np.full(u.shape, np.nan)
    return np.stack([image.real, image.imag]).astype(float)


def _images(op: AbstractOperator) -> np.ndarray:
    """Files hold these, so the vectors must never change. Every second one has both signs."""
    pattern = (np.arange(1, op.grid.size + 1) ** 2 * (5**0.5 - 1) / 2 % 1).reshape(op.grid.shape)
    vectors = [height * x for height in _HEIGHTS for x in (pattern, pattern - 0.5)]
    images = np.stack([image_of(op, u.astype(float_dtype())) for u in vectors])
    return images if op.is_complex else images[:, :1]


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.isfinite(b).any() and np.allclose(a, b, _AGREEMENT, 0, True)


def _written(value: PyTree, grid: AbstractSpace) -> list[Any]:
    """A field as its kind, and then its contents."""
    if value is None or type(value) in (bool, int, float, str):
        return ["literal", value]
    if isinstance(value, complex | np.generic | np.ndarray | jax.Array) and _is_plain(value):
        array = np.asarray(value)
        parts = np.stack([array.real, array.imag][: 1 + np.iscomplexobj(array)]).astype(float)
        contents = parts.ravel() if array.size > 1 else parts.ravel().tolist()
        return ["array", array.dtype.name, list(array.shape), contents]
    if isinstance(value, AbstractSpace) and is_same_grid(value, grid):
        return ["grid"]
    if isinstance(value, AbstractOperator) and is_same_grid(value.grid, grid):
        return ["operator", value]
    if type(value) in _CONTAINERS.values():
        return [type(value).__name__, *(_written(x, grid) for x in value)]
    if type(value) is dict and all(type(key) is str for key in value):
        return ["dict", *([key, _written(value[key], grid)] for key in sorted(value))]
    return ["other"]


def _is_plain(value: PyTree) -> bool:
    return (
        isinstance(value, complex)
        or jax.dtypes.issubdtype(value.dtype, np.number)
        or value.dtype == bool
    )


def _read(written: list[Any], grid: AbstractSpace) -> Any:
    kind, *contents = written
    if kind in ("literal", "operator"):
        return contents[0]
    if kind == "array":
        dtype, shape, flat = contents
        parts = np.reshape(flat, (1 + (np.dtype(dtype).kind == "c"), *shape))
        return on_device((parts[0] + 1j * parts[1] if len(parts) > 1 else parts[0]).astype(dtype))
    if kind == "dict":
        return {key: _read(x, grid) for key, x in contents}
    return grid if kind == "grid" else _CONTAINERS[kind](_read(x, grid) for x in contents)
