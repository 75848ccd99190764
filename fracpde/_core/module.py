"""The base of the package's pytrees."""

from typing import TYPE_CHECKING, Self

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module whose bound methods are plain ones.

    Equinox builds a new pytree at each access to a method. That took half the time of a small
    solve.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__

    def __copy__(self) -> Self:
        """Equinox would hold on to a plain copy for good, waiting for its `__init__` to end."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy
