"""A user's function as a field of an operator, and what stands for it in a loaded run."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..arrays import is_traced, namespace, on_device, on_host
from ..checks import numeric
from ..module import Module
from ..types import Numbers
from .pointwise import evaluate


def as_field(name: str, f: Callable, form: str) -> Callable[..., Any]:
    """`f` as a pytree, so that the operator passes through `jax.jit` and `jax.grad`.

    A function that is a pytree already, such as an Equinox module, keeps its parameters as leaves.
    """
    if not callable(f):
        raise TypeError(f"`{name}` must be a function, `{form}`; received {type(f)}.")
    return jax.tree_util.Partial(f) if jax.tree_util.all_leaves([f]) else f


class _ComponentsError(Exception):
    """It must pass the retries with which a function of the coordinates is called."""


def components_of(name: str, f: Callable[..., Any], coords: list[Array]) -> Array:
    """The values of a vector field, with one component for each coordinate along a first axis."""

    def component(k: int, *coords: Numbers) -> Numbers:
        vector = f(*coords)
        if not isinstance(vector, tuple | list) and np.ndim(vector) <= np.ndim(coords[0]):
            vector = [vector]
        if len(vector) != len(coords):
            raise _ComponentsError(
                f"`{name}` must return {len(coords)} component(s), one for each axis; "
                f"received {len(vector)}."
            )
        return vector[k]

    try:
        parts = [
            evaluate(name, lambda *x, k=k: component(k, *x), *coords) for k in range(len(coords))
        ]
    except _ComponentsError as error:
        raise ValueError(str(error)) from None
    return numeric(name, namespace(parts).stack(on_host(parts)))


class Table(Module):
    """The values that a function had when its run was saved. A file holds no code."""

    values: PyTree  # an array, or a pytree of them
    name: str = eqx.field(static=True)
    place: Any = eqx.field(static=True)

    def __init__(self, name: str, values: PyTree, grid: Any):
        self.values, self.name, self.place = jax.tree.map(on_device, values), name, _place(grid)

    def __repr__(self) -> str:
        return f"<saved table of `{self.name}`>"

    def on(self, grid: Any) -> PyTree:
        """The values, provided that this is the grid that they were taken on."""
        if grid.shape != self.place[0] or not (is_traced(grid) or _place(grid) == self.place):
            self()
        return self.values

    def __call__(self, *_: object) -> PyTree:
        raise ValueError(
            f"This operator was loaded from a file, which holds a table of `{self.name}` but not "
            "the function. Build the operator again from your own function."
        )


def _place(grid: Any) -> Hashable:
    return grid.shape, tuple(grid.scales().tolist()), grid.origin


def composed(phi: Callable[..., Any], given: PyTree) -> Any:
    """φ(g), for an `exterior` g."""
    if not callable(given):
        return None if given is None else evaluate("phi", phi, given.reshape(1))[0]
    return jax.tree_util.Partial(_composed, phi, given)


def _composed(phi: Callable[..., Any], g: Callable[..., Any], *coords: Any) -> Numbers:
    return evaluate("phi", phi, evaluate("exterior", g, *coords))
