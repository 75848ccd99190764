"""The classes that users have defined."""

from collections.abc import Iterator
from typing import Any


def subclasses(cls: Any) -> Iterator[Any]:
    """All that have been defined, at any depth, with the latest first."""
    for child in reversed(cls.__subclasses__()):
        yield child
        yield from subclasses(child)
