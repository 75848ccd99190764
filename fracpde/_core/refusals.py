"""Refusing a result that is wrong on this grid, though it may be right on another.

`converge` tries poor grids on purpose, and learns from what comes out on each where to look next.
So in its trials such a refusal is held back, and is raised only if it concerns the best of them.
"""

import contextlib
import contextvars
from collections.abc import Iterator

from .warnings import warn

_HELD: contextvars.ContextVar[list[Exception] | None] = contextvars.ContextVar("held", default=None)


@contextlib.contextmanager
def refusals_held() -> Iterator[list[Exception]]:
    """A context in which `refuse_on_this_grid` adds to a list, and lets the computation go on."""
    held: list[Exception] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def refuse_on_this_grid(error: Exception) -> None:
    """Raise `error`. In a trial of `converge`, only count it against the grid."""
    if (held := _HELD.get()) is None:
        raise error
    held.append(error)
    warn(str(error), of_grid=True)
