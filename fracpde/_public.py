"""Showing users only what is theirs."""

from typing import ClassVar


class ShowsPublicMembers:
    """`dir`, and so tab completion, lists only the `_public` members that its classes name.

    The other members without an underscore are what the rest of the package may ask of it.
    """

    _public: ClassVar[tuple[str, ...]] = ()

    def __dir__(self) -> list[str]:
        public = {name for cls in type(self).__mro__ for name in vars(cls).get("_public", ())}
        return [name for name in object.__dir__(self) if name in public or name.startswith("__")]
