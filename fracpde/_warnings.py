"""Where doubts about a result go: to a warning, to `converge`, or nowhere."""

import contextlib
import contextvars
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

_OURS = ("fracpde.", "equinox.", "contextlib")


class AccuracyWarning(UserWarning):
    """A result was computed, but there is reason to doubt its accuracy.

    Example:

    >>> import warnings
    >>> warnings.simplefilter("error", fp.AccuracyWarning)  # makes every doubt fatal
    """


@dataclasses.dataclass
class Trial:
    """What `converge` and a computation that it runs tell each other."""

    #: The error that is wanted.
    tol: float
    #: The largest default tolerance for time steps. It falls to any lower default that is used.
    rtol: float
    #: It is shown the grid and each function that is sampled on it, or the box in which measured
    #: data varies. It may abandon the trial by raising.
    on_sample: Callable[[Any, Any], None] | None = None
    #: The largest share of anything that the grid barely held.
    share: float = 0.0
    #: Whether the first thing that it failed to hold lay far out, so that L was too small.
    outrun: bool | None = None
    #: The error of time steps that the user has fixed, which no grid lowers.
    time_error: float = 0.0
    #: The shapes of the grids on which anything was looked at.
    shapes: set[tuple[int, ...]] = dataclasses.field(default_factory=set)
    #: The warnings that were held back, and whether another grid might remove each.
    warnings: list[tuple[str, bool]] = dataclasses.field(default_factory=list)


_CHECKING = contextvars.ContextVar("checking", default=True)
_TRIAL: contextvars.ContextVar[Trial | None] = contextvars.ContextVar("trial", default=None)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def unchecked() -> contextlib.AbstractContextManager[None]:
    """A context in which nothing checks that the grid resolves a function or a result.

    Other warnings stay, and `sol.resolution` is NaN.

    Example:

    >>> with fp.unchecked():
    ...     u = fp.Grid(64, L=4.0).sample(lambda x: jnp.exp(-((x - 100) ** 2)))
    """
    return _setting(_CHECKING, False)


def is_checking() -> bool:
    """Whether the check of resolution is on."""
    return _CHECKING.get()


@contextlib.contextmanager
def during(trial: Trial) -> Iterator[None]:
    """A context in which doubts go to `trial`."""
    with _setting(_TRIAL, trial), _setting(_CHECKING, True):
        yield


def current_trial() -> Trial | None:
    """The trial that is running, if any."""
    return _TRIAL.get()


def note_share(share: float) -> None:
    """Tell a trial how well the grid held something, even if that was well enough."""
    if (trial := _TRIAL.get()) is not None:
        trial.share = max(trial.share, share)


def note_grid(shape: tuple[int, ...]) -> None:
    """Tell a trial that a grid of this shape is in use."""
    if (trial := _TRIAL.get()) is not None:
        trial.shapes.add(shape)


def warn(message: str, *, of_grid: bool = False, outrun: bool | None = None) -> None:
    """Give an `AccuracyWarning`, at the user's line that led to it."""
    if (trial := _TRIAL.get()) is not None:
        trial.warnings.append((message, of_grid))
        trial.outrun = outrun if trial.outrun is None else trial.outrun
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
