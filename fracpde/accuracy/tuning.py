"""Choosing the scale L."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from .._core.background import stoppable
from .._core.checks import integer
from .._core.compilation import compiled
from .._core.functions.callbacks import CallbackTable
from .._core.progress import report, status_line
from .._core.types import CoordinateFunction, RealLike, RealsLike, Scalar, Scales
from .._core.warnings import unchecked, warn
from ..operators.base.abstract import AbstractOperator
from .scale_loss import Interpolant, Sample, ScaleLoss, outcome, with_scales
from .scale_scan import Task, Visit, best, checked_task

#: The finer grid is tried at this multiple of its scale too, to see how far it can be trusted.
_OTHER_SCALE = 1.3
_MOST_STEPS = 100_000  # of the optimiser
_USELESS = 0.3  # an error of this share of u means that no L serves
_FARTHEST = 50  # in log L


@dataclasses.dataclass(frozen=True)
class TuningHistory:
    """Scales, one row for each in the shape of `grid.L`, and the exponential of the loss at each.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=0.1), s=0.7)
    >>> tuned = fp.tune_scale(op, lambda x: jnp.exp(-x**2), progress=False)
    >>> tuned.history.L.shape == tuned.history.error.shape
    True
    """

    L: np.ndarray
    error: np.ndarray

    def __len__(self) -> int:
        return len(self.error)


@dataclasses.dataclass(frozen=True)
class TuningResult:
    """The best scale `L`, the `operator` on it, and the `error` there.

    `error` is the largest difference at `points` between `reference` and the interpolant of the
    result, which is `operator(u0)`, or the last snapshot of `solve` with its defaults if `t` was
    given. `points` has an array for each axis, and `reference` is a function of those: each is the
    one that was given, or the one that stood in. `history` is the optimiser's path, from the best
    point of the coarse `scan`.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=0.1), s=0.7)
    >>> tuned = fp.tune_scale(op, lambda x: jnp.exp(-x**2), progress=False)
    >>> grid = tuned.operator.grid
    >>> result = tuned.operator(grid.sample(lambda x: jnp.exp(-x**2)))
    >>> errors = abs(grid.interpolate(result, *tuned.points) - tuned.reference(*tuned.points))
    >>> bool(np.isclose(errors.max(), tuned.error, atol=0)), tuned.error < 1e-6
    (True, True)
    """

    L: Scales
    operator: AbstractOperator
    error: float
    history: TuningHistory
    scan: TuningHistory
    points: tuple[np.ndarray, ...] = dataclasses.field(default=(), repr=False)
    reference: CoordinateFunction | None = dataclasses.field(default=None, repr=False)


@stoppable
def tune_scale(
    op: AbstractOperator,
    f: CoordinateFunction,
    *,
    reference: CoordinateFunction | None = None,
    t: RealLike | None = None,
    points: RealsLike | tuple[RealsLike, ...] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 40,
    progress: bool = True,
) -> TuningResult:
    """The best L, one for each axis, for `op` on the function `f`, or for evolving `f` to time `t`.

    It descends `scale_loss`, which says what `reference` and `points` are. That has cusps and
    several minima, so a coarse scan picks the start, wherever `op.grid.L` is. Then `optimizer`, one
    of optax's and by default Adam, takes `steps` steps in log L, and the best point met is
    returned. If it takes more than a few seconds it says how far it has come, unless `progress` is
    false.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=0.1), s=0.7)
    >>> tuned = fp.tune_scale(op, lambda x: jnp.exp(-x**2), progress=False)
    >>> bool(5 < tuned.L < 12)
    True
    """
    steps, line = integer("steps", steps, 0, _MOST_STEPS), status_line("tune_scale", progress)
    optimizer = _default_optimizer(steps) if optimizer is None else optimizer
    if not hasattr(optimizer, "init"):
        raise TypeError(
            "`optimizer` must be an optax transformation, such as `optax.adam(0.1)`; received "
            f"{type(optimizer)}."
        )
    with unchecked(), line, CallbackTable() as callback_table:  # it tries bad grids on purpose
        task = dataclasses.replace(checked_task(op, f, t, points), callback_table=callback_table)
        if reference is None:
            reference, scan = task.scan_against_finer_grid()
            loss = task.against(reference)
        else:
            scan = task.scan(loss := task.against(reference))
        path = _descend(loss, best(scan).log_scales, optimizer, steps)
        return _result(task, loss, reference, path, scan)


@stoppable
def scale_loss(
    op: AbstractOperator,
    f: CoordinateFunction,
    t: RealLike | None = None,
    reference: CoordinateFunction | None = None,
    points: RealsLike | tuple[RealsLike, ...] | None = None,
) -> Callable[[RealsLike], Scalar]:
    """The function that `tune_scale` descends: L ↦ the natural logarithm of the largest error.

    The error is that of the interpolant of op(f), or of `f` evolved to time `t`, on `op.grid` at
    the scale L. `reference` is the exact result, as a function of the coordinates. Without one, a
    grid with three times the nodes on each axis stands in, whose own scale is found here by a scan.

    `points` is where the error is measured: an array, or a tuple with one for each axis, as
    `interpolate` takes them. By default it is measured at the nodes, halfway between them, and on
    fixed points around `f`. For p ≠ 2 and no `t`, op(f) is singular at the extrema of `f` whatever
    L is, so the default is those of the fixed points that are half a width of `f` away from them.

    The function works under `jit`, `grad` and `vmap`, and is infinite where an evolution fails.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64), s=0.7)
    >>> loss = fp.scale_loss(op, lambda x: jnp.exp(-x**2), points=jnp.linspace(-4, 4, 81))
    >>> bool(loss(5.0) < loss(1.0) and jax.grad(loss)(1.0) < 0)
    True
    """
    with unchecked():
        task = checked_task(op, f, t, points)
        if reference is None:
            reference, _ = task.scan_against_finer_grid()
        loss = task.against(reference)

    def at_scale(L: RealsLike) -> Array:
        return loss(op.grid.with_scale(L).L.reshape(-1))

    return at_scale


def _result(
    task: Task, loss: ScaleLoss, reference: CoordinateFunction, path: list[Visit], scan: list[Visit]
) -> TuningResult:
    found = best(path)
    if not np.isfinite(found.loss):
        raise ValueError(
            "The error is not finite at any scale: do `f` and `reference` give NaN far out?"
        )
    tuned = with_scales(task.op, np.exp(found.log_scales))
    u = outcome(tuned, loss.data, task.t)
    samples, errors = _compared(loss, tuned, u)
    error = float(max(np.asarray(x).max() for x in errors))
    if np.exp(found.loss) > _USELESS * np.abs(np.asarray(u)).max():
        warn(
            f"No scale resolves `f` on {tuned.grid.shape} nodes: the best error is {error:.2g}. "
            "Raise N, or move the grid's `center` to f."
        )
    elif (other := _impartial_reference(task, tuned, reference, samples, error)) is not None:
        reference = other
        samples, errors = _compared(task.against(reference), tuned, u)
        error = float(max(np.asarray(x).max() for x in errors))
    per_sample = [
        [np.asarray(x)[np.isfinite(sample.values)] for x in sample.points.coordinates()]
        for sample in samples
    ]
    history, scanned = (
        TuningHistory(
            np.exp([visit.log_scales for visit in visits]).reshape(-1, *tuned.grid.L.shape),
            np.exp([visit.loss for visit in visits]),
        )
        for visits in (path, scan)
    )
    points = tuple(map(np.concatenate, zip(*per_sample, strict=True)))
    return TuningResult(tuned.grid.L, tuned, error, history, scanned, points, reference)


@compiled
def _compared(loss: ScaleLoss, op: AbstractOperator, u: Array) -> tuple[list[Sample], list[Array]]:
    samples = loss.samples(op.grid)
    return samples, [sample.errors(op.grid, u) for sample in samples]


def _impartial_reference(
    task: Task,
    tuned: AbstractOperator,
    finer: CoordinateFunction,
    samples: list[Sample],
    error: float,
) -> Interpolant | None:
    """The finer grid at another scale, if `error` is small only against the first.

    On a few points, the descent can find an L at which the grid makes just the error that the finer
    one does. A reference that the descent has never seen shows what is left.
    """
    if not isinstance(finer, Interpolant):  # it is the user's own
        return None
    other = task.on_finer_grid(np.log(_OTHER_SCALE * np.array(finer.grid.scales())))
    doubt = max(float(np.max(_errors(sample, other))) for sample in samples)
    is_stepped = task.t is not None and not tuned._properties.is_diagonal
    noise = (
        tuned._properties.default_rtol if is_stepped else np.finfo(finer.values.dtype).eps ** 0.7
    )
    return other if doubt > max(2 * error, noise * np.abs(finer.values).max()) else None


@compiled
def _errors(sample: Sample, function: Interpolant) -> Array:
    return sample.errors(function.grid, function.values)


@functools.cache  # the same optimiser again compiles nothing
def _default_optimizer(steps: int) -> optax.GradientTransformation:
    """Minima are cusps, so the steps must shrink, and momentum must be short."""
    return optax.adam(optax.exponential_decay(0.12, max(steps, 1), 0.02), b1=0.5, b2=0.9)


def _descend(
    loss: ScaleLoss, start: np.ndarray, optimizer: "optax.GradientTransformation", steps: int
) -> list[Visit]:
    optimizer = optax.with_extra_args_support(optimizer)
    x = jnp.asarray(start)
    # Strong types from the start, or the first step would compile apart from the rest.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(x))
    path = []
    for k in range(steps + 1):
        report(f"step {k} of {steps}")
        value, following, state = _step(loss, optimizer, x, state, jnp.asarray(start))
        path.append(Visit(np.asarray(x), float(value)))
        x = following
    return path


@compiled
def _step(
    loss: ScaleLoss,
    optimizer: "optax.GradientTransformation",
    x: Array,
    state: PyTree,
    start: Array,
) -> tuple[Array, Array, Any]:
    def value_fn(x: Array) -> Array:
        return loss(
            jnp.exp(jnp.clip(jnp.nan_to_num(x), -_FARTHEST, _FARTHEST))
        )  # a line search may try anything

    value, gradient = jax.value_and_grad(value_fn)(x)
    updates, state = optimizer.update(
        gradient, state, x, value=value, grad=gradient, value_fn=value_fn
    )
    return value, jnp.clip(x + jnp.nan_to_num(updates), start - 2, start + 2), state
