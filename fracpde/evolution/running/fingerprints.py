"""What each function of the user's does on a run's own states. Functions have no `==`.

Each has its own numbers, under its own name, so none is lost beside a larger one and a refusal can
say what changed. Checkpoints hold these numbers, so how they are computed must never change.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._core.arrays import as_signal, float_dtype, on_host
from ..._core.compilation import compiled
from ..._core.functions.traced import Traced
from ..._core.systems import field_keys, field_label, operator_list
from ..._core.types import Args, Fields, Number, Numbers, RealLike
from ..._core.warnings import unchecked
from ...operators.base.abstract import AbstractOperator
from ...operators.nonlinear_diffusion import NonlinearDiffusion
from ...operators.time_dependent import TimeDependent
from ..posing.probes import Functions, declared_times, plain_context
from ..posing.problem import EvolutionProblem
from ..posing.source import GOLDEN_RATIO, rates_of

_TIMES = 8  # between two outputs
_HALVINGS, _DECADES = 50, 12


def fingerprints(
    problem: EvolutionProblem,
    functions: Functions,
    start: float,
    end: float,
    before: Fields,
    after: Fields,
) -> dict[str, np.ndarray]:
    """Those between two outputs, from the states there."""
    found: dict[str, np.ndarray] = {}
    keys, fields = (
        field_keys(problem.u0),
        list(zip(*map(jax.tree.leaves, (before, after)), strict=True)),
    )
    shares = (np.arange(_TIMES) + GOLDEN_RATIO) / _TIMES
    times = np.r_[start + (end - start) * shares, declared_times(problem, start, end)]
    if problem.source is not None:
        states = (_between(before, after, (t - start) / ((end - start) or 1.0)) for t in times)
        rates = [
            rates_of(problem.source, *x, problem.args) for x in zip(times, states, strict=True)
        ]
        for k, key in enumerate(keys):
            found[field_label("source", key)] = _digest([x[k] for x in rates])
    for key, op, pair in zip(keys, operator_list(problem.op), fields, strict=True):
        with unchecked():
            parts = [] if op is None else _of_operator(op, times, np.real(pair))
        for k, (name, numbers) in enumerate(parts):
            found[f"{field_label(name, key)}{' ' * k}"] = numbers
    for k, condition in enumerate(functions.conditions):
        found[f"event{' ' * k}"] = _of_condition(condition, problem.args, end, before, after)
    return found


def _between(before: Fields, after: Fields, share: float) -> Numbers:
    return jax.tree.map(lambda a, b: (a + share * (b - a)).astype(a.dtype), before, after)


def _digest(values: PyTree) -> np.ndarray:
    """Their size, and a mean that no symmetry cancels."""
    flat = np.nan_to_num(np.ravel(values), posinf=0, neginf=0)
    weights = 0.5 + np.arange(flat.size) * GOLDEN_RATIO % 1
    return np.array([np.abs(flat).mean(), np.mean(weights * as_signal(flat))], float)


def _of_operator(
    op: AbstractOperator, times: np.ndarray, states: np.ndarray
) -> list[tuple[str, np.ndarray]]:
    if isinstance(op, TimeDependent):
        inner, signals_at = _of_operator(op.at(times[-1]), times, states), op._traced_signals()
        signals = np.array([signals_at(np.asarray(t, float_dtype())) for t in times]).T
        return [*(("function", _digest(x)) for x in signals), *inner]
    found = []
    if isinstance(op, NonlinearDiffusion):
        tried = np.r_[states.ravel(), np.linspace(states.min(), states.max(), 257)]
        found.append(("phi", _digest(op._at(tried))))
        states = np.asarray(op._at(states))
    return found + [x for part in op._parts() for x in _of_operator(part, times, states)]


def _of_condition(
    condition: Traced, args: Args, t: float, before: Fields, after: Fields
) -> np.ndarray:
    """On the two states, and on one of their size that no symmetry or shift leaves as it is."""

    def uneven(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        pattern = np.random.default_rng(0).random(a.shape) * np.linspace(0.5, 1, a.size).reshape(
            a.shape
        )
        return np.stack([a, b, pattern * (np.abs([a, b]).max() or 1.0)]).astype(a.dtype)

    states, time = jax.tree.map(uneven, before, after), np.asarray(t, float_dtype())
    return np.nan_to_num(on_host(_margins(condition, args, time, states)).astype(float))


@compiled
def _margins(condition: Traced, args: Args, t: RealLike, states: Fields) -> Array:
    """Its value or, if that is only true or false, the factor on each state at which it turns."""

    def margin(u: Fields) -> Array:
        def value(decades: Number) -> Array:
            scaled = jax.tree.map(lambda v: (10.0**decades * v).astype(v.dtype), u)
            return jnp.asarray(condition(t, scaled, args, **plain_context()))

        if (own := value(0.0)).dtype != bool or own.ndim:
            return jnp.sum(own, dtype=float)

        def halve(k: Array, low: Array) -> Array:
            middle = low + _DECADES * 0.5**k
            return jnp.where(value(middle) == value(-1.0 * _DECADES), middle, low)

        return 2 * _DECADES + jax.lax.fori_loop(
            0, _HALVINGS, halve, jnp.asarray(-1.0 * _DECADES, float)
        )

    return jax.lax.map(margin, states)


def responses(problem: EvolutionProblem, start: float, end: float, u: Fields) -> np.ndarray:
    """Eight numbers that identify the source between two times."""
    row = np.zeros(8)
    if problem.source is None:
        return row
    u0 = on_host(problem.u0)
    shape = problem.grid.shape
    pattern = (np.arange(problem.grid.size).reshape(shape) * GOLDEN_RATIO + 0.5) % 1
    other = jax.tree.map(lambda v: v * (0.5 + pattern / 2).astype(v.dtype), u0)
    even = [start + (end - start) * (i + 1) / len(row) for i in range(len(row))]
    if problem.breakpoints is not None:  # the source need not be defined at the very end
        even = [t - (end - start) / 16 for t in even]
    for i, t in enumerate([*even, *declared_times(problem, start, end)]):
        for k, rate in enumerate(rates_of(problem.source, t, u if i % 2 else other, problem.args)):
            row[i % len(row)] += np.sum(np.nan_to_num(as_signal(rate)) * (1 + k + pattern))
    return row
