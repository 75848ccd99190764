"""The argument `exterior`: checking it, calling it, and allowing for its tail."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._core import unstable
from ..._core.arrays import (
    float_dtype,
    is_staging,
    is_traced,
    namespace,
    on_device,
    on_host,
    stop_gradient,
)
from ..._core.checks import finite, numeric, require
from ..._core.functions.fields import Table, as_field
from ..._core.functions.pointwise import (
    as_function_of_points,
    evaluate,
    identity_of,
    sample,
    traced_on_points,
)
from ..._core.functions.switches import Switches
from ..._core.types import Numbers
from ..._core.warnings import is_compiled_out
from ..base.grid import AbstractGrid
from ..base.scheme import Given
from .sampling import SHIFT, Samples, Values, growth_of, importance, samples_of
from .surroundings import HasSurroundings, Surroundings

_LAST: dict[str, Any] = {}


class ExteriorData(NamedTuple):
    """A function g as an operator takes it."""

    samples: Samples
    #: Those of the samples, with the last cells standing for all of the tail.
    values: Values
    #: `samples.volumes()`.
    volumes: Numbers
    #: The `importance` of each cell and box, with more of it close to the boundary.
    closeness: Numbers
    #: The power of the distance like which g grows.
    growth: Numbers
    #: As the domain sees it, g is about `level`, give or take `width`.
    level: Numbers
    width: Numbers


def checked_exterior(grid: AbstractGrid, exterior: object) -> Given:
    """The argument `exterior`, as a field."""
    if callable(exterior):
        _refuse_moving_jumps(grid, exterior)
        return as_field("exterior", exterior, "exterior(x, ...)")
    if (number := finite("exterior", numeric("exterior", exterior))).ndim:
        raise ValueError(
            "`exterior` must be one number, or a function of the coordinates; received shape "
            f"{number.shape}."
        )
    return on_device(number)


def _refuse_moving_jumps(grid: AbstractGrid, g: Callable[..., Any]) -> None:
    """The samples of g do not follow a jump, so a derivative in its place would come out as zero.

    A `TimeDependent` is asked at t = 0, and not as it is compiled: its jumps may move with t.
    """
    points = np.ones((grid.axis_count, 2), float_dtype())
    if unstable.is_at_top_level() or is_compiled_out():
        return
    if (traced := traced_on_points("exterior", g, points)) is not None:
        switches = Switches(traced, list(points), range(len(points)))(*points)
        unstable.nondifferentiable(
            [x.value for x in switches if not x.is_kink],
            msg="`exterior` cannot be differentiated in the place of a jump. Smooth the jump, with "
            "`jnp.tanh` for instance, and write a mere kink with `jnp.maximum`.",
        )


def surroundings_of(grid: AbstractGrid, samples: Samples | None = None) -> Surroundings:
    """The cells about a grid's domain: those that `samples` lie on, if there are any."""
    assert isinstance(grid, HasSurroundings)
    return grid.surroundings(first=samples is not None and samples.boxes is None)


def _placed(grid: AbstractGrid, unit_points: Any) -> list[Numbers]:
    L = on_host(grid.L)
    points = (c + L * x for c, x in zip(grid.origin, unit_points, strict=True))
    return [x.astype(float_dtype()) for x in points]


def values_at(grid: AbstractGrid, g: Callable[..., Any], *unit_points: Numbers) -> Numbers:
    """g at points about the grid's centre and at L = 1."""
    points = map(on_device, _placed(grid, unit_points))
    return on_host(numeric("exterior", evaluate("exterior", g, *points)))


def sampled(grid: AbstractGrid, g: Callable[..., Any]) -> Samples:
    """A function g on the cells about the grid's domain."""
    if isinstance(g, Table):
        return on_host(g.on(grid))
    points = np.ones((grid.axis_count, 2), float_dtype())
    if is_staging() and is_traced(as_function_of_points("exterior", g, list(points))):
        return _sampled(grid, g)  # below, a check on a traced value would be run at once, and fail
    # Under `jit` too, what is known is found on the host and not compiled.
    with jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext():
        if not is_traced(grid, closed_over(grid, g)):
            return _remembered(grid, g)
    return _sampled(grid, g)


def _remembered(grid: AbstractGrid, g: Callable[..., Any]) -> Samples:
    """An operator samples g when it is made, and again whenever it is assembled."""
    identity = identity_of(g, grid.axis_count)
    key = jax.tree.structure(grid), on_host(grid.L).tobytes(), identity
    last_key, samples = _LAST.get("sampled", (None, None))
    if identity is None or key != last_key:
        _LAST["sampled"] = key, (samples := _sampled(grid, g))
    return samples


def _sampled(grid: AbstractGrid, g: Callable[..., Any]) -> Samples:
    found = samples_of(_on_batches(grid, g), surroundings_of(grid))
    xp, (low, mean, high) = namespace(found), found.values
    mean = require(
        mean,
        xp.isfinite(mean).all(),
        "`exterior` must be finite everywhere outside, up to 1e12 times the size of the domain",
        "Look for a pole, for growth faster than a power, and for inf/inf or 0·inf far out.",
        shown="inf or NaN",
    )
    return found._replace(values=Values(low, mean, high))


def _on_batches(grid: AbstractGrid, g: Callable[..., Any]) -> Callable[..., Numbers]:
    """`values_at`, for many calls. Only the first on known points finds out how g is written."""
    learnt: list[Callable[..., Any]] = []

    def call(*unit_points: Numbers) -> Numbers:
        if is_traced(points := _placed(grid, unit_points)) or is_staging():
            return values_at(grid, g, *unit_points)
        if learnt:
            return on_host(numeric("exterior", learnt[0](*points)))
        first = sample("exterior", g, *map(on_device, points))
        learnt.append(first.function)
        return on_host(numeric("exterior", first.values))

    return call


def read(grid: AbstractGrid, given: Given, s: Numbers, p: Numbers) -> ExteriorData | Numbers:
    """The `ExteriorData` of a function, or else the constant."""
    if not callable(given):
        return on_host(np.zeros((), float_dtype()) if given is None else given)
    samples = sampled(grid, given)
    around = surroundings_of(grid, samples)
    s, p, known = on_host((s, p, stop_gradient(samples.values)))
    xp, power = namespace(samples, s, p), growth_of(around, known)
    room = 1 - power * (p - 1) / (s * p)
    limit = "" if is_traced(s, p) else f" = {s * p / (p - 1):.3g}"
    room = require(
        room,
        room > 1e-3,
        f"`exterior` must grow more slowly than r to the power sp/(p-1){limit}, to be integrable",
        "Cut it off far away, or raise s.",
        shown=None if is_traced(power) else f"growth like the power {power:.3g}",
    )
    # Beyond the last cells Φ(g) falls behind the kernel only like r^(-σ·room), and not like r^-σ.
    is_last = np.isin(np.arange(len(samples.errors)), around.outermost)
    factors = xp.where(is_last, room ** (-1 / (p - 1)), 1.0)
    values, volumes = Values(*(factors * x for x in samples.values)), samples.volumes()
    weights = xp.asarray(importance(around, known))[samples.homes()] * volumes
    level = weights @ known.mean / weights.sum()
    width = weights @ (abs(known.low - level) + abs(known.high - level)) / weights.sum()
    closeness = weights * xp.asarray(around.distances**-0.5)[samples.homes()]
    return ExteriorData(
        samples, values, volumes, closeness, power, level, xp.where(width > 0, width, 1.0)
    )


def values_near(grid: AbstractGrid, given: Given) -> Numbers:
    """g at the centres of the cells near the domain, without derivatives; or its constant."""
    if not callable(given):
        return on_host(stop_gradient(0.0 if given is None else given))
    if isinstance(given, Table):
        samples = sampled(grid, given)
        return samples.values.mean[surroundings_of(grid, samples).near]
    return on_host(stop_gradient(values_in_cells(grid, given, surroundings_of(grid).near)))


def values_in_cells(grid: AbstractGrid, g: Callable[..., Any], cells: np.ndarray) -> Numbers:
    """g at about the centres of some cells."""
    if isinstance(g, Table):
        return sampled(grid, g).values.mean[cells]
    around = surroundings_of(grid)
    return values_at(grid, g, *around.points(cells, *[SHIFT] * around.axes))


def closed_over(grid: AbstractGrid, given: Given) -> PyTree:
    """A value that is traced if any number that g uses is."""
    if not callable(given) or isinstance(given, Table):
        return ()
    return values_at(grid, given, *np.full((grid.axis_count, 1), 3.0))
