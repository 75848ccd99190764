"""Warnings about accuracy: they go to the user or, while it tries grids, to `converge`."""

import contextlib
import contextvars
import dataclasses
import enum
import inspect
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .arrays import is_staging, is_traced, on_host

_OURS = ("fracpde.", "equinox.", "contextlib")


class AccuracyWarning(UserWarning):
    """A result was computed, but there is reason to doubt its accuracy.

    Example:

    >>> import warnings
    >>> warnings.simplefilter("error", fp.AccuracyWarning)  # makes every such warning fatal
    """


class SharedError(NamedTuple):
    """An error that the differences between grids may not show, as a share of the result."""

    #: It is infinite if it cannot be estimated.
    size: float
    #: What `converge` says if this error stands in its way.
    advice: str
    #: Whether it is that of a sum over the nodes, and so leaves nodal values alone.
    of_sums: bool


@dataclasses.dataclass(eq=False)
class Trial:
    """What `converge` and a computation that it runs tell each other."""

    #: The error that is wanted.
    tol: float
    #: The largest default tolerance for time steps. It falls to any lower default that is used.
    rtol: float
    #: It is shown the grid and each function that is sampled on it, or the box in which measured
    #: data varies. It may abandon the trial by raising.
    on_sample: Callable[[Any, Any], None] | None = None
    #: Whether this is a control run, in which all that the user has fixed is made finer.
    is_control: bool = False
    #: The values of the settings that `controlled` was asked for, by the user's names for them.
    settings: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    #: The largest share of any function that the grid left unresolved.
    share: float = 0.0
    #: Whether the first unresolved feature lay far out, so that L was too small.
    outrun: bool | None = None
    #: The largest error of each kind that no finer grid is known to lower.
    shared_errors: dict[str, SharedError] = dataclasses.field(default_factory=dict)
    #: The shapes of the grids on which anything was looked at.
    shapes: set[tuple[int, ...]] = dataclasses.field(default_factory=set)
    #: The warnings that were held back, and whether another grid might remove each.
    warnings: list[tuple[str, bool]] = dataclasses.field(default_factory=list)
    #: The first refusal that was held back, because another grid might lift it.
    refusal: Exception | None = None


class _Switch(enum.Enum):
    """Whether the check of resolution is on."""

    ON = enum.auto()
    #: While the code of a block runs. A function that is compiled meanwhile keeps its check, since
    #: it may be called again after the block.
    OFF = enum.auto()
    #: The block is itself part of a function that is being compiled.
    COMPILED_OUT = enum.auto()


_SWITCH: contextvars.ContextVar[_Switch | None] = contextvars.ContextVar("switch", default=None)
_OPEN_BLOCKS: list[None] = []  # one entry for each `unchecked` that is open, in any thread
_TRIAL: contextvars.ContextVar[Trial | None] = contextvars.ContextVar("trial", default=None)
_OPEN_TRIALS: list[Trial] = []


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """A context in which nothing checks that the grid resolves a function or a result.

    Other warnings stay. `sol.resolution` is NaN, unless a function that was compiled outside the
    context has computed it.

    Example:

    >>> with fp.unchecked():
    ...     u = fp.Grid(64, L=4.0).sample(lambda x: jnp.exp(-((x - 100) ** 2)))
    """
    if is_staging():
        with _setting(_SWITCH, _Switch.COMPILED_OUT):
            yield
        return
    _OPEN_BLOCKS.append(None)
    try:
        with _setting(_SWITCH, _Switch.OFF):
            yield
            _wait_for_callbacks()
    finally:
        _OPEN_BLOCKS.pop()


def _wait_for_callbacks() -> None:
    # The barrier also repeats the error of any earlier program that failed, which belongs to
    # whoever uses that program's result.
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.effects_barrier()


def _is_foreign() -> bool:
    """XLA may call back from a thread of its own, which does not know whose code it is running."""
    return threading.current_thread().name.startswith("Dummy-")


def is_checking() -> bool:
    """Whether the check of resolution is on now. Compiled code asks this when it runs."""
    if (switch := _SWITCH.get()) is not None:
        return switch is _Switch.ON
    return not (_OPEN_BLOCKS and _is_foreign())


def is_compiled_out() -> bool:
    """Whether the function that is being compiled has itself switched the check off."""
    return _SWITCH.get() is _Switch.COMPILED_OUT


@contextlib.contextmanager
def during(trial: Trial) -> Iterator[None]:
    """A context in which warnings go to `trial`."""
    _wait_for_callbacks()
    _OPEN_TRIALS.append(trial)
    try:
        with _setting(_TRIAL, trial), _setting(_SWITCH, _Switch.ON):
            yield
            _wait_for_callbacks()
    finally:
        _OPEN_TRIALS.remove(trial)


@contextlib.contextmanager
def held_back() -> Iterator[list[tuple[str, bool]]]:
    """A context whose warnings are gathered as those of a trial are, and are not given."""
    with _setting(_TRIAL, trial := Trial(tol=np.inf, rtol=np.inf)):
        yield trial.warnings


def current_trial() -> Trial | None:
    """The trial that is running, if any."""
    return _OPEN_TRIALS[-1] if _OPEN_TRIALS and _is_foreign() else _TRIAL.get()


def note_share(shape: tuple[int, ...], share: float) -> None:
    """Tell a trial what share of a function a grid of this shape has left unresolved."""
    if (trial := current_trial()) is not None:
        trial.shapes.add(shape)
        trial.share = max(trial.share, share)


def note_error(kind: str, size: float, advice: str, *, of_sums: bool = False) -> None:
    """Tell a trial of an `SharedError`."""
    if (trial := current_trial()) is None or not size > 0:
        return
    if kind not in trial.shared_errors or size > trial.shared_errors[kind].size:
        trial.shared_errors[kind] = SharedError(float(size), advice, of_sums)


def controlled(name: str, value: PyTree, factor: float) -> PyTree:
    """A setting that need not change with the grid. A control run takes `factor` times it."""
    if (trial := current_trial()) is None or value is None:
        return value
    known = np.nan if is_traced(value) else float(np.max(value))
    trial.settings.setdefault(name, []).append(known)
    return on_host(value) * factor if trial.is_control else value


def is_control_run() -> bool:
    """Whether `converge` is repeating a computation to measure the error of its settings."""
    return (trial := current_trial()) is not None and trial.is_control


def warn(message: str, *, of_grid: bool = False, outrun: bool | None = None) -> None:
    """Give an `AccuracyWarning`, at the user's line that led to it."""
    if (trial := current_trial()) is not None:
        trial.warnings.append((message, of_grid))
        trial.outrun = outrun if trial.outrun is None else trial.outrun
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def refuse_on_this_grid(error: Exception) -> None:
    """Raise `error`, for a result that is wrong on this grid though it may be right on another.

    `converge` tries poor grids on purpose, and learns from each where to look next. So in its
    trials the error only counts against the grid, and is raised if that turns out to be the best.
    """
    if (trial := current_trial()) is None:
        raise error
    trial.refusal = trial.refusal or error
    warn(str(error), of_grid=True)
