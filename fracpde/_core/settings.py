"""Keeping the package's own code clear of the settings of JAX that a user has made for theirs."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from . import unstable
from .types import Numbers


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """A context with the usual promotion of types, in which `jit` compiles.

    Products have full precision. On a GPU, those in float32 would otherwise keep only ten bits.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.default_matmul_precision("highest"),
    ):
        yield


def pure_callback(function: Callable[..., Any], results: PyTree, *arguments: PyTree) -> PyTree:
    """That of JAX, one entry of a batch at a time, and in the present precision."""
    if not unstable.has_float64_in_this_thread_alone():
        return jax.pure_callback(function, results, *arguments, vmap_method="sequential")
    packed = jax.eval_shape(_packed, results)
    call = _InFloat64.of(function, arguments)
    found = jax.pure_callback(call, packed, *_packed(arguments), vmap_method="sequential")
    return jax.tree.map(_unpacked, found, results)


def debug_callback(function: Callable[..., None], *arguments: PyTree) -> None:
    """That of JAX, in the present precision."""
    if unstable.has_float64_in_this_thread_alone():
        function, arguments = _InFloat64.of(function, arguments), _packed(arguments)
    jax.debug.callback(function, *arguments)


@dataclasses.dataclass(frozen=True)
class _InFloat64:
    """A callback of `with jax.enable_x64()`, for XLA's threads, which lie outside that block.

    JAX would round its arguments and results to float32 there, so they travel as their bits.
    """

    function: Callable[..., Any]
    structure: PyTreeDef
    types: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], arguments: tuple) -> "_InFloat64":
        leaves, structure = jax.tree.flatten(arguments)
        return cls(
            function, structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        )

    def __call__(self, *packed: np.ndarray) -> PyTree:
        leaves = map(_unpacked, map(np.asarray, jax.tree.leaves(packed)), self.types)
        with jax.enable_x64(True):
            results = self.function(*jax.tree.unflatten(self.structure, leaves))
            return _packed(jax.tree.map(np.asarray, results))


def _packed(tree: PyTree) -> Any:
    return jax.tree.map(
        lambda x: x.reshape(-1).view(np.uint32) if x.dtype.itemsize > 4 else x, tree
    )


def _unpacked(x: Numbers, like: PyTree) -> Numbers:
    return x.view(like.dtype).reshape(like.shape)
