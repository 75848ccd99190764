"""The arguments of a tensor grid, each of which is one value for every axis or one for each."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from jax import Array

from ..._core.arrays import is_traced, namespace, on_device, on_host
from ..._core.checks import finite, integer, numeric, within
from ..._core.types import Numbers, RealsLike
from .grid import AbstractGrid

MAX_DIM = 16

AnyTensorGrid = TypeVar("AnyTensorGrid", bound=AbstractGrid)


def checked_shape(
    N: int | Sequence[int], dim: int | None, lengths: Sequence[int], fewest: int, most: int
) -> tuple[int, ...]:
    """The nodes of each axis. Without `dim`, the `lengths` of the other arguments may give it."""
    counts = np.atleast_1d(np.asarray(N, dtype=object)).tolist()
    if dim is None:
        dim = len(counts) if np.ndim(N) else next((x for x in lengths if x != 1), 1)
    dim = integer("dim", dim, 1, MAX_DIM)
    if np.ndim(N) == 0:
        counts *= dim
    if len(counts) != dim:
        raise ValueError(f"`N` must be one integer or dim = {dim} of them; received {N!r}.")
    return tuple(integer("N", count, fewest, most) for count in counts)


def per_axis(name: str, value: Numbers, dim: int) -> Any:
    """The argument `name`, with one number for each axis."""
    if value.shape not in ((), (dim,)):
        raise ValueError(
            f"`{name}` must be one number or one for each of the {dim} axes; "
            f"received shape {value.shape}."
        )
    return namespace(value).broadcast_to(on_host(value), (dim,))


def checked_scales(L: RealsLike, dim: int) -> Array:
    """The argument `L` as a leaf, which is a scalar on one axis."""
    scales = per_axis("L", within("L", L, 0.0), dim)
    return on_device(scales.reshape(()) if dim == 1 else scales)


def checked_ends(a: RealsLike, b: RealsLike) -> tuple[np.ndarray, np.ndarray]:
    """The arguments `a` and `b`, provided that they are known and finite."""
    if is_traced(a, b):
        raise TypeError(
            "`a` and `b` cannot be traced by jit, vmap or grad. Build the grid outside, and "
            "call `grid.with_scale(half_length)` inside."
        )
    return on_host((finite("a", numeric("a", a)), finite("b", numeric("b", b))))


def axis_of(grid: AnyTensorGrid, axis: int) -> AnyTensorGrid:
    """One axis of a tensor grid, as a grid."""
    L = on_device(grid.scales()[axis])
    return grid.replace(shape=(grid.shape[axis],), dim=1, L=L, origin=(grid.origin[axis],))
