"""What has to be found out about a user's source and event, once for each solve."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import numpy as np

from .._arrays import float_dtype, is_staging, is_traced, on_device, on_host
from .._fields import operator_list
from .._functions import TRACING_ERRORS
from .._tracing import Traced
from ..grids.roughness import DATA_LIMIT, LIMIT, Loss, View
from .problem import EvolutionProblem
from .source import TracedSource, rates_of, trace_source

_TAKE_FLOATS_ALIKE: dict[tuple[str, ...], bool] = {}
_EVENT_FORM = "`diffrax.Event(lambda t, y, args, **kwargs: ...)`"


class Functions(NamedTuple):
    """A problem's source as it computes now, and `args` in the form that it was traced with."""

    source: TracedSource | None
    args: Any
    conditions: tuple[Traced, ...]  # of the event, on a plain solver and term


def read_functions(problem: EvolutionProblem, event: Any) -> Functions:
    """Trace the source, and refuse an event that cannot run.

    Integers in `args` become floating arrays, so that new values compile nothing. Where one
    serves as a shape, an index or a count, or gives another result, all stay as they are.
    """
    if event is not None and not isinstance(event, diffrax.Event):
        raise TypeError(f"`event` must be a {_EVENT_FORM}; received {event!r}.")

    def read(args: Any) -> Functions:
        conditions = () if event is None else _trace_conditions(event, problem.u0, args)
        source = None if problem.source is None else trace_source(problem.source, problem.u0, args)
        return Functions(source, args, conditions)

    lifted = jax.tree.map(lambda x: _as_float(x) if _is_integer(x) else x, problem.args)
    if any(map(_is_integer, jax.tree.leaves(problem.args))):
        try:
            found = read(lifted)
        except Exception:  # the integers themselves are tried next, and report any true fault
            return read(problem.args)
        if _takes_floats_alike(problem, event, found):
            return found
    return read(problem.args)


def _takes_floats_alike(problem: EvolutionProblem, event: Any, lifted: Functions) -> bool:
    """Whether the functions give the same for floats as for integers. Each is tried only once."""
    traces = [*lifted.conditions, *([lifted.source.traced] if lifted.source else [])]
    key = tuple(trace.program.digest for trace in traces)
    if key not in _TAKE_FLOATS_ALIKE:
        # A callback would be handed the floats only once the solve is running.
        if is_staging() or is_traced(problem, lifted) or any(x.calls_back for x in traces):
            return False
        u = jax.tree.map(lambda u: on_device(0.7 * u + 0.13), on_host(problem.u0))
        times = [0.37, 7.3, *_declared_times(problem, 0, 1e300)[:8]]

        def outcomes(args: Any) -> list[Any]:
            args = jax.tree.map(lambda x: on_device(x) if eqx.is_array(x) else x, args)
            found = [rates_of(problem.source, t, u, args) for t in times if problem.source]
            conditions = [] if event is None else conditions_of(event)
            found += [f(on_device(times[0]), u, args, **_plain_context()) for f in conditions]
            return jax.tree.leaves(found)

        pairs = zip(outcomes(problem.args), outcomes(lifted.args), strict=True)
        _TAKE_FLOATS_ALIKE[key] = all(np.allclose(*x, 1e-10, 0, equal_nan=True) for x in pairs)
    return _TAKE_FLOATS_ALIKE[key]


def _is_integer(x: Any) -> bool:
    return type(x) is int and abs(x) < 2**24


def _as_float(x: Any) -> np.ndarray:
    return np.asarray(x, float_dtype())


def conditions_of(event: diffrax.Event) -> list[Any]:
    """The functions of an event."""
    return jax.tree.leaves(event.cond_fn, is_leaf=callable)


def event_numbers(event: diffrax.Event, u0: Any, args: Any) -> list[np.ndarray]:
    """The real constants of the conditions. A plain solver and term keep the operator's out."""
    return [x for condition in _trace_conditions(event, u0, args) for x in condition.numbers()]


def _plain_context() -> dict[str, Any]:
    t = _as_float(0)
    context: dict[str, Any] = {"t0": t, "t1": t, "dt0": t, "max_steps": 1}
    context["terms"], context["solver"] = diffrax.ODETerm(lambda t, y, args: y), diffrax.Euler()
    context["saveat"] = diffrax.SaveAt(t1=True)
    context["stepsize_controller"] = diffrax.PIDController(t, t)
    return context


def _trace_conditions(event: diffrax.Event, u0: Any, args: Any) -> tuple[Traced, ...]:
    t, context = _as_float(0), _plain_context()
    try:
        return tuple(Traced(f, t, u0, args, **context) for f in conditions_of(event))
    except TRACING_ERRORS as error:
        raise TypeError(
            "`event` must be written with `jax.numpy`: without NumPy or `math`, and with `&` and "
            "`|` for `and` and `or`."
        ) from error
    except TypeError as error:
        raise TypeError(
            f"`event` must work as a {_EVENT_FORM}; calling it gave: {error}"
        ) from error


def _declared_times(problem: EvolutionProblem, start: float, end: float) -> np.ndarray:
    """A time just after each breakpoint, and one halfway to the next: where doses act."""
    if problem.breakpoints is None:
        return np.zeros(0)
    declared = on_host(problem.breakpoints)
    edges = np.unique(np.r_[start, declared[(declared > start) & (declared < end)], end])
    return np.r_[edges[:-1] + 1e-9 * np.diff(edges), edges[:-1] + np.diff(edges) / 2]


def is_local_and_vanishes(problem: EvolutionProblem, t_end: float) -> bool:
    """Whether the source treats all nodes alike, and is zero where u is."""
    if (source := problem.source) is None:
        return True
    fields, structure = jax.tree.flatten(on_host(problem.u0))
    shape, size = fields[0].shape, fields[0].size
    order = np.random.default_rng(0).permutation(size)
    uneven = 0.5 + order / size

    def rates(t: float, pattern: np.ndarray) -> np.ndarray:
        # The golden ratio avoids the round values at which sources tend to vanish.
        state = [
            (0.618 * (np.abs(u).max() or 1.0) * pattern).reshape(shape).astype(u.dtype)
            for u in fields
        ]
        found = rates_of(source, t, jax.tree.unflatten(structure, state), problem.args)
        return np.reshape(found, (len(fields), size))

    for t in np.r_[(np.arange(17) + 0.5) / 17 * t_end, _declared_times(problem, 0, t_end)]:
        level, zero, plain, shuffled = (
            rates(t, pattern) for pattern in (np.ones(size), np.zeros(size), uneven, uneven[order])
        )
        faults = level - level[:, :1], zero, shuffled - plain[:, order]
        if np.abs(faults).max() > 1e-9 * np.abs([level, plain]).max():
            return False
    return True


def fails_near(problem: EvolutionProblem, t: float, u: Any, ahead: float, nudge: float) -> bool:
    """Whether the source is not finite at this state, a little later, or a relative nudge away."""
    if problem.source is None:
        return False
    states = [(t + c * ahead, u) for c in (0.0, 0.5, 1.0)]
    states += [
        (t, jax.tree.map(lambda v, h=h: v + h * np.abs(v).max(), u)) for h in (nudge, -nudge)
    ]
    return not all(np.isfinite(rates_of(problem.source, *x, problem.args)).all() for x in states)


def responses(problem: EvolutionProblem, start: float, end: float, u: Any) -> np.ndarray:
    """Eight numbers that identify the source between two times, since functions have no `==`."""
    row = np.zeros(8)
    if problem.source is None:
        return row
    u0 = on_host(problem.u0)
    shape = problem.grid.shape
    pattern = (np.arange(problem.grid.size).reshape(shape) * 0.6180339887498949 + 0.5) % 1
    other = jax.tree.map(lambda v: v * (0.5 + pattern / 2).astype(v.dtype), u0)
    even = [start + (end - start) * (i + 1) / len(row) for i in range(len(row))]
    if problem.breakpoints is not None:  # the source need not be defined at the very end
        even = [t - (end - start) / 16 for t in even]
    for i, t in enumerate([*even, *_declared_times(problem, start, end)]):
        for k, rate in enumerate(rates_of(problem.source, t, u if i % 2 else other, problem.args)):
            row[i % len(row)] += np.sum(
                np.nan_to_num(rate.real + 0.7 * rate.imag) * (1 + k + pattern)
            )
    return row


def depends_on_position(problem: EvolutionProblem, functions: Functions) -> bool:
    """Whether the source may hold values at the nodes. If not, it is as smooth as u is."""
    if functions.source is None:
        return False
    traced = functions.source.traced
    arrays = [x for x in jax.tree.leaves((traced, functions.args)) if eqx.is_array(x)]
    sizes = (x.size for x in (*arrays, *traced.numbers()))
    return any(size >= min(problem.grid.shape) for size in sizes) or traced.calls_back


def sharpest_source(
    problem: EvolutionProblem, functions: Functions, times: list[float], duration: float
) -> tuple[float, Loss] | None:
    """The first of `times` at which the source is too sharp for the grid, and strong enough."""
    if not depends_on_position(problem, functions):
        return None
    assert problem.source is not None
    grid, fields = problem.grid, jax.tree.leaves(on_host(problem.u0))
    rough = [op is None or op.may_be_rough() for op in operator_list(problem.op)]
    limits = [(1.5 if flag else 1.0) * DATA_LIMIT for flag in rough]
    if any(View(grid, u).roughness().share > LIMIT for u in fields):
        return None
    for t in times:
        rates = rates_of(problem.source, t, problem.u0, problem.args)
        for rate, u, limit in zip(rates, fields, limits, strict=True):
            matters = duration * View(grid, rate).spread > LIMIT * View(grid, u).spread
            if matters and (found := View(grid, rate).roughness()).share > limit:
                return t, found
    return None


def carries(problem: EvolutionProblem, functions: Functions) -> bool:
    """Whether the source couples the outer nodes to their neighbours, as a derivative does."""
    if problem.source is None or not depends_on_position(problem, functions):
        return False
    u0, node = on_host(problem.u0), tuple(N // 2 for N in problem.grid.shape[1:])

    def nudged(u: np.ndarray) -> np.ndarray:
        u = u.copy()
        u[-2, *node] += 1e-6 * (np.abs(u).max() or 1.0)
        return u

    plain, moved = (
        np.nan_to_num(rates_of(problem.source, 0.0, u, problem.args))
        for u in (u0, jax.tree.map(nudged, u0))
    )
    response = np.abs(moved - plain)
    return bool(response[:, -1, *node].max() > 0.05 * response.max())


def source_rate(problem: EvolutionProblem, t: float, u: Any) -> float:
    """The real part of the source's dominant eigenvalue, roughly, by power iteration."""
    assert problem.source is not None
    fields, structure = jax.tree.flatten(u)
    sizes = np.reshape([np.abs(v).max() or 1.0 for v in fields], (-1, *[1] * fields[0].ndim))

    def rates(change: Any) -> np.ndarray:
        moved = [
            v + (d if np.iscomplexobj(v) else d.real)
            for v, d in zip(fields, change * sizes, strict=True)
        ]
        state = jax.tree.unflatten(
            structure, [a.astype(b.dtype) for a, b in zip(moved, fields, strict=True)]
        )
        return np.nan_to_num(rates_of(problem.source, t, state, problem.args)) / sizes  # type: ignore[arg-type]

    mode = np.random.default_rng(0).uniform(0.5, 1.0, np.shape(fields))
    at_rest, rate = rates(0 * mode), 0.0
    for _ in range(8):
        image = (rates(1e-7 * mode) - at_rest) / 1e-7
        rate = float(np.vdot(mode, image).real / np.vdot(mode, mode).real)
        if not image.any():
            break
        mode = image / np.abs(image).max()
    return rate
