"""The structure of a system: one field, or a flat tuple or dict of them."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from .types import Operators


def _is_entry(x: object) -> bool:
    return not isinstance(x, tuple | list | dict)


def field_keys(tree: PyTree) -> list[Any]:
    """The key of each field, in the order of the leaves; `[None]` for a single field."""
    if _is_entry(tree):
        return [None]
    return sorted(tree, key=str) if isinstance(tree, dict) else list(range(len(tree)))


def field_label(name: str, key: object) -> str:
    """How a message refers to one field of `name`."""
    return name if key is None else f"{name}[{key!r}]"


def from_fields(keys: list[Any], values: PyTree) -> PyTree:
    """The inverse of `field_keys` and `operator_list`."""
    if keys == [None]:
        return next(iter(values))
    return tuple(values) if isinstance(keys[0], int) else dict(zip(keys, values, strict=True))


def operator_list(ops: Operators) -> list[Any]:
    """The operator of each field, or `None`, in the order of the leaves of u."""
    return jax.tree.leaves(ops, is_leaf=_is_entry)


def map_operators(f: Callable[[Any], Any], ops: Operators) -> Operators:
    """`ops` with `f(op)` in place of each operator."""
    return jax.tree.map(lambda op: None if op is None else f(op), ops, is_leaf=_is_entry)


def common_grid(ops: Operators) -> Any:
    """The grid that the operators share."""
    return next(op.grid for op in operator_list(ops) if op is not None)
