"""Python functions that compiled code calls back, passed to it like data.

A function is static: compiled in, it would make every new lambda compile again. So while a
`CallbackTable` is open, the compiled code holds only a key, by which the function is looked up.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .. import unstable
from ..module import Module
from ..types import Numbers

Tree = TypeVar("Tree")

_CONNECTED: dict[int, Callable[..., Any]] = {}
_KEYS = itertools.count()


@dataclasses.dataclass(frozen=True)
class _CompiledIn:
    function: Callable[..., Any] = dataclasses.field(compare=False)
    identity: Hashable = dataclasses.field(hash=False)  # a user's function need not be hashable

    def __call__(self, key: np.ndarray, *operands: np.ndarray) -> PyTree:
        return self.function(*operands)


def _look_up(key: Numbers, *operands: Numbers) -> PyTree:
    return _CONNECTED[int(np.ravel(key)[0])](*operands)  # `vmap` may have broadcast the key


class Callback(Module):
    """A Python function of arrays. Compiled code runs it as `receiver(key, *operands)`."""

    receiver: Callable[..., Any] = eqx.field(static=True)
    key: Numbers

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Self:
        """`function`, which is compiled in unless a `CallbackTable` takes it over."""
        return cls(_CompiledIn(function, unstable.identity_of(function)), np.zeros((), np.int32))


class CallbackTable:
    """A context that holds callbacks for code that runs to its end within it.

    Under `jit` or `grad` a program may be run at any later time, so there it must not be used.
    """

    def __init__(self) -> None:
        self.keys: list[int] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for key in self.keys:
            del _CONNECTED[key]

    def connect(self, tree: Tree) -> Tree:
        """`tree` with a key in place of the function of each of its callbacks."""

        def connected(node: object) -> object:
            if not (isinstance(node, Callback) and isinstance(node.receiver, _CompiledIn)):
                return node
            key = next(_KEYS) % 2**31
            _CONNECTED[key] = node.receiver.function
            self.keys.append(key)
            return Callback(_look_up, np.asarray(key, np.int32))

        return jax.tree.map(connected, tree, is_leaf=lambda node: isinstance(node, Callback))
