"""Choosing the scale L."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .._background import stoppable
from .._checks import integer, scalar
from .._compilation import compiled
from .._progress import Ticker
from .._public import Module
from .._warnings import unchecked, warn
from ..functions.pointwise import evaluate
from ..functions.traced import fingerprint
from ..operators.base import AbstractOperator
from .scale_loss import Interpolant, ScaleLoss, outcome, widths, with_scales

_SCAN = np.log(2.0) * np.arange(-4, 8.5, 0.5)  # around the width of f
_MAX_ROUNDS = 6


@dataclasses.dataclass(frozen=True)
class TuningHistory:
    """Scales, one row for each in the shape of `grid.L`, and the error estimate at each.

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
    """The best scale `L`, the `operator` on it, and the `error` estimate there.

    `history` is the optimiser's path, from the best point of the coarse `scan`.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=0.1), s=0.7)
    >>> tuned = fp.tune_scale(op, lambda x: jnp.exp(-x**2), progress=False)
    >>> tuned.error < 1e-7
    True
    """

    L: Array
    operator: AbstractOperator
    error: float
    history: TuningHistory
    scan: TuningHistory


@stoppable
def tune_scale(
    op: AbstractOperator,
    f: Callable[..., Any],
    *,
    reference: Callable[..., Any] | None = None,
    t: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 40,
    progress: bool = True,
) -> TuningResult:
    """The best L, one for each axis, for `op` on the function `f`, or for evolving `f` to time `t`.

    The error is the largest at the nodes, against `reference`: a function of the coordinates that
    gives the exact op(f), or the exact solution at `t`. Without one, a grid with three times the
    nodes on each axis stands in. The error has cusps and several minima, so a coarse scan picks
    the start, wherever `op.grid.L` is. Then `optimizer`, one of optax's and by default Adam, takes
    `steps` steps in log L, and the best point met is returned. If it takes more than a few seconds
    it says how far it has come, unless `progress` is false.

    Example:

    >>> op = fp.FractionalLaplacian(fp.Grid(64, L=0.1), s=0.7)
    >>> tuned = fp.tune_scale(op, lambda x: jnp.exp(-x**2), progress=False)
    >>> bool(5 < tuned.L < 12)
    True
    """
    if not isinstance(op, AbstractOperator):
        raise TypeError(f"`op` must be an operator, not yet assembled; received {type(op)}.")
    if "L" not in op.grid.adjustable:
        raise ValueError(
            "On a bounded grid L is the size of the domain, so it cannot be tuned. To choose N, "
            "use `converge`."
        )
    if op.properties.varies_in_space:
        raise ValueError(
            "The values of a medium that varies belong to the nodes of one L. Use `converge`, and "
            "build the operator within `compute`."
        )
    with unchecked():  # it tries bad grids on purpose
        return _tune(op, f, reference, t, optimizer, steps, Ticker("tune_scale", progress))


def _tune(
    op: AbstractOperator,
    f: Callable[..., Any],
    reference: Callable[..., Any] | None,
    t: Any,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    ticker: Ticker,
) -> TuningResult:
    steps = integer("steps", steps, 0, 100_000)
    t = None if t is None else scalar("t", t, 0.0)
    if t is not None:
        op = op.for_evolution()
    log_widths = np.log(widths(op.grid, f))
    probes = with_scales(op, 2 * np.exp(log_widths)).grid.refined(2)

    f = _Current("f", f, op)
    if reference is not None:
        loss = ScaleLoss(op, f, t, _Current("reference", reference, op), probes)
        scan = _scan(loss, log_widths, ticker)
    else:
        loss, scan = _scan_against_finer_grid(op, f, t, probes, log_widths, ticker)
    if optimizer is None:
        optimizer = _default_optimizer(steps)
    path = _descend(loss, _best(scan)[0], optimizer, steps, ticker)

    log_scales, value = _best(path)
    if not np.isfinite(value):
        raise ValueError(
            "The error is not finite at any scale: do `f` and `reference` give NaN far out?"
        )
    tuned = with_scales(op, jnp.exp(log_scales))
    if np.exp(value) > 0.3 * np.abs(outcome(tuned, f, t)).max():
        warn(
            f"No scale resolves `f` on {op.grid.shape} nodes: the best error is "
            f"{np.exp(value):.2g}. Raise N, or move the grid's `center` to f."
        )
    shape = op.grid.L.shape
    history, scanned = (
        TuningHistory(
            np.exp([x for x, _ in points]).reshape(-1, *shape), np.exp([y for _, y in points])
        )
        for points in (path, scan)
    )
    return TuningResult(tuned.grid.L, tuned, float(np.exp(value)), history, scanned)


class _Current(Module):
    """A user's function of the coordinates. It compiles again just when what it computes has
    changed, which its trace on the nodes shows."""

    function: Callable[..., Any]
    trace: Any = eqx.field(static=True)

    def __init__(self, name: str, f: Callable[..., Any], op: AbstractOperator):
        self.function = eqx.Partial(evaluate, name, f)
        self.trace = fingerprint(self.function, *op.grid.coordinates())

    def __call__(self, *coords: Array) -> Array:
        return self.function(*coords)


Point = tuple[np.ndarray, float]  # log L, and the logarithm of the error


def _best(points: list[Point]) -> Point:
    return min(points, key=lambda point: point[1])


@compiled
def _value(loss: ScaleLoss, log_scales: Array) -> Array:
    return loss(log_scales)


def _scan(
    loss: ScaleLoss, log_widths: np.ndarray, ticker: Ticker, shifts: np.ndarray = _SCAN
) -> list[Point]:
    """All axes together, in proportion to the widths of f, and then each axis alone."""

    def visit(x: np.ndarray) -> Point:
        ticker.tick(f"scanning, at L = {np.exp(x).round(3).tolist()}")
        return x, float(_value(loss, jnp.asarray(x)))

    points = [visit(log_widths + shift) for shift in shifts]
    for direction in np.eye(len(log_widths)) if len(log_widths) > 1 else ():
        centre = _best(points)[0]
        points += [visit(centre + shift * direction) for shift in (-0.7, -0.35, 0.35, 0.7)]
    return points


def _scan_against_finer_grid(
    op: AbstractOperator,
    f: Callable[..., Any],
    t: Array | None,
    probes: Any,
    log_widths: np.ndarray,
    ticker: Ticker,
) -> tuple[ScaleLoss, list[Point]]:
    """The finer grid needs a good scale too, so it follows the best one until that settles."""
    factor = min(3.0, op.grid.max_refinement(), op.properties.max_refinement)
    if factor < 1.5:
        raise ValueError(
            f"A grid of {op.grid.shape} nodes is too close to the size limits to be compared with "
            "a finer one. Pass a `reference`, or tune on a smaller grid."
        )
    finer = op.on_grid(op.grid.refined(factor))
    scale, shifts = log_widths + np.log(4.0), _SCAN
    for _ in range(_MAX_ROUNDS):
        ticker.tick(f"computing a reference on {finer.grid.shape} nodes")
        finer = with_scales(finer, jnp.exp(scale))
        loss = ScaleLoss(op, f, t, Interpolant(finer.grid, outcome(finer, f, t)), probes)
        scan = _scan(loss, log_widths, ticker, shifts)
        best = _best(scan)[0]
        if np.abs(best - scale).max() < 0.36:
            break
        scale, shifts = best, np.mean(best - log_widths) + np.log(2.0) * np.arange(-2, 3.5, 0.5)
    return loss, scan


@functools.cache  # the same optimiser again compiles nothing
def _default_optimizer(steps: int) -> optax.GradientTransformation:
    """Minima are cusps, so the steps must shrink, and momentum must be short."""
    return optax.adam(optax.exponential_decay(0.12, max(steps, 1), 0.02), b1=0.5, b2=0.9)


def _descend(
    loss: ScaleLoss, start: np.ndarray, optimizer: Any, steps: int, ticker: Ticker
) -> list[Point]:
    optimizer = optax.with_extra_args_support(optimizer)
    x = jnp.asarray(start)
    # Strong types from the start, or the first step would compile apart from the rest.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(x))
    path = []
    for k in range(steps + 1):
        ticker.tick(f"step {k} of {steps}")
        value, following, state = _step(loss, optimizer, x, state, jnp.asarray(start))
        path.append((np.asarray(x), float(value)))
        x = following
    return path


@compiled
def _step(
    loss: ScaleLoss, optimizer: Any, x: Array, state: Any, start: Array
) -> tuple[Array, Array, Any]:
    # There are few scales, so forward mode is the cheap one, even inside a line search.
    @jax.custom_jvp
    def value_fn(x: Array) -> Array:
        return loss(x)

    @value_fn.defjvp
    def value_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        gradient, value = jax.jacfwd(lambda x: (loss(x),) * 2, has_aux=True)(primals[0])
        return value, jnp.where(jnp.isfinite(gradient), gradient, 0.0) @ tangents[0]

    value, gradient = jax.value_and_grad(value_fn)(x)
    updates, state = optimizer.update(
        gradient, state, x, value=value, grad=gradient, value_fn=value_fn
    )
    return value, jnp.clip(x + jnp.nan_to_num(updates), start - 2, start + 2), state
