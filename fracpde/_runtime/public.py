"""The base of the package's pytrees, and showing users only what is theirs."""

from types import MethodType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx

_PUBLIC_NAMES: set[str] = set()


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


class PublicModule(Module):
    """`dir`, and so tab completion, lists only the `_public` members that its classes name.

    Those that are methods are pytrees, as always in Equinox. The other members without an
    underscore are what the rest of the package may ask of it.
    """

    _public: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _PUBLIC_NAMES.update(cls._public)

    def __dir__(self) -> list[str]:
        public = {name for cls in type(self).__mro__ for name in vars(cls).get("_public", ())}
        return [name for name in object.__dir__(self) if name in public or name.startswith("__")]

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is MethodType and name in _PUBLIC_NAMES:
                return eqx.Module.__getattribute__(self, name)
            return found
