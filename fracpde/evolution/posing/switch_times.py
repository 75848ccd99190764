"""The times at which a traced source or operator switches, which become breakpoints.

Sampling a source can miss any pulse. But the sides of its switches, with the signs of the slopes of
their values, change on the way into a pulse and do not change back on the way out. So wherever they
differ at two samples, bisection finds each switch between those in turn.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._core.arrays import float_dtype, is_traced, namespace, on_device, on_host, stop_gradient
from ..._core.checks import USE_FLOAT64, SolverError, is_float32, unless_failed, when_known
from ..._core.compilation import compiled
from ..._core.functions.switches import Switch, Switches, bisected, flat, moving_root, turning_at
from ..._core.functions.traced import Traced
from ..._core.leaves import jvp_in, leaves_at, with_rule
from ..._core.module import Module
from ..._core.precision import THREE_DIGITS
from ..._core.types import Numbers
from ..._core.unstable import eval_context
from ...operators.base.compatibility import all_simple_parts
from ...operators.time_dependent import TimeDependent
from .probes import Functions
from .problem import EvolutionProblem
from .source_scan import CELLS

_CELLS = 4 * CELLS
#: The most switches in a run. Where their times are traced, every step carries the whole list.
MOST_KNOWN, MOST_TRACED = 2**15, 255
#: In rounding errors: times that are closer than this are the same.
_SAME_TIME = 16
_LEFT_OUT = 10  # rounding errors, of the time between two breakpoints


class _Watched(Module):
    """The switches of all functions of t. Kinks at single nodes are too slight to end a step."""

    parts: list[Switches]
    nodal_shape: tuple[int, ...] = eqx.field(static=True)

    def switches(self, t: Array) -> list[Switch]:
        found = (x for part in self.parts for x in part(t))
        return [x for x in found if not (x.is_kink and x.side.shape == self.nodal_shape)]

    def __call__(self, t: Array) -> tuple[Array, Array]:
        return flat(self.switches(t))

    def jumps(self, t: Array) -> tuple[Array, Array]:
        """Only the time of a jump matters to a derivative."""
        return flat([x for x in self.switches(t) if not x.is_kink])


def switch_times(
    problem: EvolutionProblem, functions: Functions, end: Numbers, may_give_up: bool
) -> Numbers | None:
    """Those before the time `end`, or `None` if nothing could switch.

    Too many of them are refused, unless it `may_give_up`, and then finds none. Where their number
    is not known yet, the list is filled up with a time after the end.
    """
    t, parts = np.zeros((), float_dtype()), []
    if (source := functions.source) is not None and isinstance(source.function, Traced):
        fields = range(1, 1 + len(jax.tree.leaves(problem.u0)))
        parts.append(Switches(source.function, (t, problem.u0, functions.args), [0], fields))
    varying = (x for x in all_simple_parts(problem.op) if isinstance(x, TimeDependent))
    parts += [Switches(x._traced_signals(), t, [0]) for x in varying]
    if not (parts := [x for x in parts if x.names]):
        return None
    watched = _Watched(parts, problem.grid.shape)
    known, end = stop_gradient((watched, end))
    if is_traced(known, end):
        found, count = _find(known, end, MOST_TRACED)
        is_found = (np.arange(MOST_TRACED) < count) & (count <= MOST_TRACED)
        times = jnp.where(is_found, _moving(watched, found), 2 * end + 1)
        times = _unless_too_close(times, found, is_found)
        return times if may_give_up else _unless_too_many(times, count, MOST_TRACED)
    with eval_context():
        found, count = on_host(_find(known, end, MOST_KNOWN))
    if may_give_up and count > MOST_KNOWN:
        return np.zeros(0, float_dtype())
    found = _unless_too_many(found, count, MOST_KNOWN)[:count]
    found = _unless_too_close(found, found, np.ones(count, bool))
    return _moving(watched, found) if count else found


def with_breakpoints(problem: EvolutionProblem, times: Numbers | None) -> EvolutionProblem:
    """`problem`, with these breakpoints beside those that were declared."""
    if times is None or not len(times):
        return problem
    if problem.breakpoints is not None:
        # Of two that coincide, only the one that was found is sure to move with the parameters.
        declared = on_host(problem.breakpoints)
        xp, (found, given) = namespace(times, declared), stop_gradient((times, declared))
        beside = xp.searchsorted(found, given)[None] + np.array([[-1], [0]])
        gaps = abs(xp.take(found, beside.clip(0, len(found) - 1)) - given[None]).min(axis=0)
        is_twice = gaps <= _SAME_TIME * np.finfo(float_dtype()).eps * given
        times = xp.concatenate([times, xp.where(is_twice, np.finfo(given.dtype).max, declared)])
    return eqx.tree_at(lambda x: x.breakpoints, problem, times, is_leaf=lambda x: x is None)


def _unless_too_many(result: object, count: Numbers, most: int) -> PyTree:
    message = (
        f"The source or the operator switches more than {most} times in this run, which is the "
        "most that can be found. Declare the times that matter as `breakpoints` of the problem, "
        "which may be none, or give `dt`."
    )
    return unless_failed(result, count > most, message, ValueError)


def _unless_too_close(result: object, times: Numbers, is_found: Numbers) -> PyTree:
    """The steps leave out a few rounding errors of t at each switch, which a pulse must dwarf."""
    if not is_float32():
        return result
    lost = _LEFT_OUT * np.finfo(times.dtype).eps * times[1:]
    is_short = is_found[1:] & (lost > THREE_DIGITS * (times[1:] - times[:-1]))
    message = "Two switches are so close that float32 has not three digits of the time between."
    return unless_failed(result, is_short.any(), f"{message} {USE_FLOAT64}", ValueError)


def _moving(watched: _Watched, times: Numbers) -> Numbers:
    """The same times, with the derivatives of their switches."""

    def rule(x: tuple[_Watched, Numbers], moved: list[int], change: list[Any]) -> tuple[Any, Any]:
        rng, known = np.random.default_rng(0), jax.tree.map(on_device, stop_gradient(x))
        probe = [rng.uniform(0.5, 1.5, y.shape).astype(y.dtype) for y in leaves_at(known, moved)]
        when_known(_refuse_if_parted, known[1], _spread_of_speeds(known, tuple(moved), probe))
        return jvp_in(lambda y: _with_derivatives(*y), x, moved, change)

    if not any(part.may_jump and is_traced(part) for part in watched.parts):
        return times
    return with_rule(lambda x: x[1], rule, (watched, on_device(times)))


def _margin(t: Array) -> Array:
    return _SAME_TIME * jnp.finfo(t.dtype).eps * t


@compiled
def _with_derivatives(watched: _Watched, times: Array) -> Array:
    return jax.vmap(lambda t: moving_root(watched.jumps, t, _margin(t)))(times)


@compiled
def _spread_of_speeds(
    x: tuple[_Watched, Array], moved: tuple[int, ...], probe: list[Array]
) -> Array:
    """At each time, the share by which the switches that turn there differ in speed."""

    def spread(t: Array) -> Array:
        _, distances, slopes = turning_at(x[0].jumps, t, _margin(t))
        change = jvp_in(lambda y: y[0].jumps(t)[1], x, list(moved), probe)[1]
        speeds, is_here = change / slopes, distances <= 2 * _margin(t)
        fastest = jnp.max(speeds, where=is_here, initial=-jnp.inf)
        slowest = jnp.min(speeds, where=is_here, initial=jnp.inf)
        return jnp.where(fastest > slowest, (fastest - slowest) / (abs(fastest) + abs(slowest)), 0)

    return jax.vmap(spread)(x[1])


def _refuse_if_parted(times: np.ndarray, spreads: np.ndarray) -> None:
    """One breakpoint can move at only one speed."""
    if (is_parted := spreads > np.finfo(spreads.dtype).eps ** 0.5).any():
        raise SolverError(
            f"Two switches coincide at t = {times[is_parted][0]:.6g}, and this derivative moves "
            "them apart. Set them a little apart, by a share of 1e-9 for instance."
        )


@compiled
def _find(watched: _Watched, end: Array, room: int) -> tuple[Array, Array]:
    """The times of the switches, and their number, which exceeds `room` if they did not fit."""
    end = jnp.asarray(end, float)
    nudge = _SAME_TIME * jnp.finfo(end.dtype).eps
    times = jnp.linspace(0, end, _CELLS + 1).at[0].set(nudge * end)

    def signature(t: Array) -> Array:
        (sides, _), (_, slopes) = jax.jvp(watched, (t,), (jnp.ones_like(t),))
        return jnp.stack([jnp.nan_to_num(sides), slopes > 0])

    onsets = [np.full(x.side.size, x.is_onset) for x in watched.switches(end)]
    is_onset = np.concatenate([np.zeros(0, bool), *onsets])

    def differs(earlier: Array, t: Array) -> tuple[Array, Array]:
        return (now := signature(t)), jnp.any(now != earlier)

    has_change = lax.scan(differs, signature(times[0]), times[1:])[1]

    def next_change(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, found, count, turns = state
        cell, here = jnp.sum(times <= t) - 1, signature(t)
        is_ahead = has_change & (np.arange(_CELLS) > cell)
        is_in_this_cell = differs(here, times[cell + 1])[1]
        cell = jnp.where(is_in_this_cell, cell, jnp.argmax(is_ahead))
        low = jnp.where(is_in_this_cell, t, times[cell])
        after = bisected(lambda t: differs(here, t)[1], low, times[cell + 1])
        exists = is_in_this_cell | is_ahead.any()
        # A slope that changes its sign only leads the way, and so does an onset that is slow enough
        # for the scan of the source to see what follows.
        slopes = jax.jvp(watched, (after,), (jnp.ones_like(after),))[1][1]
        is_slow = is_onset & (jnp.abs(slopes) * end < CELLS)
        is_switch = exists & jnp.any((signature(after)[0] != here[0]) & ~is_slow)
        found = found.at[count].set(after, mode="drop")
        return jnp.where(exists, after * (1 + nudge), end), found, count + is_switch, turns + 1

    def is_going(state: tuple[Array, ...]) -> Array:
        t, _, count, turns = state
        return (t < end) & (count <= room) & (turns < 4 * MOST_KNOWN)

    zero = jnp.zeros((), int)
    start: tuple[Array, ...] = times[0], jnp.full(room, end), zero, zero
    t, found, count, _ = lax.while_loop(is_going, next_change, start)
    return found, jnp.where(t < end, room + 1, count)
