"""Error control of the tangent w = ∂u/∂θ, while forward mode carries it through the steps.

The tangent of a step's error estimate is the estimate of the tangent's error. So any solver has
one, at no cost. Steps that heed it depend on the tangent, and JAX could not transpose that: this
runs only inside the rules of `columns.py` and `plan.py`, which choose the directions themselves.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._core.arrays import as_signal, selected
from ..._core.types import Fields, Operators
from ...solvers.base import AbstractIntegrator, innermost, is_explicit
from ...solvers.term import Equation, EvolutionTerm
from ...spaces.base.grid import AbstractGrid
from ...spaces.base.size import NEGLIGIBLE
from ..posing.source import GOLDEN_RATIO
from .cusps import share_of_moved_extrema
from .guide import MAX_PLANNED_STEPS, AbstractGuide, Attempt, Report, Verdict

#: A derivative's tolerance, in units of the solution's. For p ≠ 2 a tangent has a kink wherever two
#: nodal values cross, and a tighter one would take several times the steps to follow them all.
RTOL_FACTOR = 60.0
_HIGHER_RTOL_FACTOR = 15.0  # for second derivatives, in which those kinks are spikes
_SHORTEST = 1e-12  # of the time to the next output: a step so short passes any jump
_TIMES_SAMPLED = 64
#: In units of its floor: the peak below which a tangent is lost, and above which it is back.
_LOST, _BACK = 1e2, 1e6
_LOOSEST_RTOL = 1e-2  # for a derivative
_ROUNDINGS = 50  # the rounding errors that a derivative gathers from larger values
_MOST_CAUTION = 0.01  # the factors on `rtol` by which a solver's derivatives need shorter steps
_MORE_CAUTION = 0.1
_CAUTION_AT_LOW_ORDER = 0.3
_SAFETY = 0.9  # of a step that the derivatives propose
_MOST_SHRINKING = 0.2  # of a step at once
_NUDGE = 1e-3  # by which u is moved, to see how the source answers

#: For each time that a run is differentiated, from the innermost on: the name of the axis along
#: which `vmap` holds its directions, or `None` if there is only one.
TangentAxes = tuple[str | None, ...]


def _derivatives(x: PyTree, order: int) -> PyTree:
    """The derivatives that `order` nested calls of `jax.jvp` are carrying for `x`, as values.

    Each leaf gets a first axis of length 2^order - 1.
    """
    return jax.tree.map(lambda y: lax.stop_gradient(y[1:]), _with_derivatives(order, x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(order: int, x: PyTree) -> PyTree:
    return jax.tree.map(lambda y: jnp.zeros((2**order, *y.shape), y.dtype).at[0].set(y), x)


@_with_derivatives.defjvp
def _with_derivatives_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    halves = (_with_derivatives(max(order - 1, 0), *x) for x in (primals, tangents))
    found = jax.tree.map(lambda *y: jnp.concatenate(y)[: 2**order], *halves)
    return found, jax.tree.map(jnp.zeros_like, found)


class _State(NamedTuple):
    largest: Array  # (derivative, field): the peak so far
    worst: Array  # (derivative, field): the largest error of a fixed step
    is_lost: Array  # (derivative, field): whether it has decayed to its floor
    is_back: Array  # whether any that was lost has grown again
    shortened: Array
    accepted: Array  # the number of steps
    ends: Array  # of as many of them as there is room for


class TangentControl(AbstractGuide):
    """It rejects and shortens adaptive steps for the tangents' sake, and watches fixed ones.

    All directions share their steps, and each is held to `rtol` times its own size. Three floors
    keep the steps from following what cannot be followed:

    - A tangent that has decayed to the share `depth` of its own peak is left there. That is its
      rounding, unless only u0 varies: then nothing feeds it noise, and it is followed much further.
    - An operator's derivative turns the rounding of u into noise, which is all there is if the
      true tangent is zero. `operator_change` says how far each direction moves the operators.
    - A tangent that is yet to start has no size, and may make errors that are negligible beside
      the `forcing` that it will get from the source.
    """

    tangent_axes: TangentAxes = eqx.field(static=True)
    is_adaptive: bool = eqx.field(static=True)
    are_probes: bool = eqx.field(static=True)
    grid: AbstractGrid
    rtol: Array  # (derivative,)
    depth: Array  # (derivative,)
    operator_change: Array  # (derivative,)
    forcing: Array  # (derivative, field)

    def __init__(
        self,
        equation: Equation,
        solver: diffrax.AbstractSolver,
        u: Fields,
        t1: Array,
        tangent_axes: TangentAxes,
        is_adaptive: bool,
        are_probes: bool,
    ):
        self.tangent_axes, self.is_adaptive, self.are_probes = tangent_axes, is_adaptive, are_probes
        self.grid = equation.sizes[0].grid
        is_higher = np.bitwise_count(np.arange(1, 2 ** len(tangent_axes))) > 1
        factors = np.where(is_higher, _HIGHER_RTOL_FACTOR, RTOL_FACTOR).astype(equation.rtol.dtype)
        caution = _caution(solver, equation, are_probes)
        self.rtol = jnp.minimum(factors * caution * equation.rtol, _LOOSEST_RTOL)
        # With u among them, this is reached by every differentiation that reaches the steps.
        watched = _sizes_of(equation.operators), _source_signals(equation, u, t1), u
        changes, signals, starts = _derivatives(watched, len(tangent_axes))
        self.operator_change = jnp.minimum(jnp.max(jnp.abs(changes), axis=1), 1.0)
        self.forcing = jnp.max(jnp.nan_to_num(jnp.abs(signals), posinf=0.0), axis=1)
        moves_u0 = sum(jnp.abs(x).reshape(len(x), -1).max(axis=1) for x in jax.tree.leaves(starts))
        is_fed = is_higher | (self.operator_change > 0) | self.forcing.any(axis=1) | (moves_u0 == 0)
        eps = float(jnp.finfo(self.forcing.dtype).eps)
        self.depth = jnp.where(is_fed, _ROUNDINGS * eps, eps**3).astype(self.forcing.dtype)

    def start(self, u: Fields, proposal: Array) -> tuple[Array, _State]:
        none, zero = jnp.zeros_like(self.forcing), jnp.zeros((), int)
        ends = jnp.full(self._room, jnp.inf, float)
        return proposal, _State(none, none, none > 0, zero > 0, zero, zero, ends)

    def review(
        self, state: _State, attempt: Attempt, verdict: Verdict, earlier_memory: PyTree
    ) -> tuple[Verdict, _State]:
        if attempt.error is None:  # the solver has no estimate
            return verdict, state
        watched = attempt.before, attempt.after, attempt.error, attempt.end - attempt.start
        ratios, excesses, peaks, floors = jax.vmap(self._measure, (None, 0, 0, 0))(
            lax.stop_gradient(attempt._replace(error_order=None)),
            _derivatives(watched, len(self.tangent_axes)),
            state.largest,
            (self.rtol, self.depth, self.operator_change, self.forcing),
        )
        if self.is_adaptive:
            ratio = self._over_directions(lax.pmax, jnp.max(ratios))
            heeded = _heed(ratio, attempt, verdict, earlier_memory)
            is_shorter = verdict.keep & (heeded.proposal < verdict.proposal)
            verdict, is_low = heeded, peaks < _LOST * self.depth[:, None] * state.largest
            is_back = jnp.any(state.is_lost & (peaks > _BACK * floors))
            state = state._replace(
                shortened=state.shortened + is_shorter,
                is_lost=state.is_lost | (verdict.keep & is_low),
                is_back=state.is_back | (verdict.keep & is_back),
            )
        if self._room:  # an attempt that is rejected is overwritten by the next
            end = lax.stop_gradient(attempt.following)
            state = state._replace(ends=state.ends.at[state.accepted].set(end, mode="drop"))
        # A probe may start with a fast transient that the true tangent has not. Instability lasts.
        worst = excesses if self.are_probes else jnp.fmax(state.worst, excesses)
        return verdict, state._replace(
            largest=jnp.where(verdict.keep, jnp.maximum(state.largest, peaks), state.largest),
            worst=jnp.where(verdict.keep, worst, state.worst),
            accepted=state.accepted + verdict.keep,
        )

    def report(self, state: _State, u: Fields) -> Report:
        """What there is to say at the end of the run, where the state is `u`."""
        relative = jnp.where(state.worst > 0, state.worst / state.largest, 0.0)
        step_error = self._over_directions(lax.pmax, jnp.max(jnp.nan_to_num(relative, nan=1.0)))

        def mixed(tangents: Array) -> Array:
            peak = jnp.max(jnp.abs(tangents[0]))
            share = jnp.where(peak > 0, tangents[0] / peak, 0.0)
            return self._over_directions(lax.psum, share)

        derivatives, moved_extrema = (
            _derivatives(u, len(self.tangent_axes)),
            jnp.zeros(len(relative[0])),
        )
        if len(self.tangent_axes) > 1:
            pairs = zip(*map(jax.tree.leaves, (lax.stop_gradient(u), derivatives)), strict=True)
            shares = jnp.stack(
                [share_of_moved_extrema(self.grid, v, w, self.are_probes) for v, w in pairs]
            )
            moved_extrema = self._over_directions(lax.pmax, shares)
        return Report(
            order=jnp.full((), len(self.tangent_axes), int),
            shortened=state.shortened,
            unplanned=jnp.maximum(state.accepted - self._room, 0) * (self._room > 0),
            regrew=self._over_directions(lax.pmax, state.is_back.astype(int)) > 0,
            step_error=jnp.zeros(()) if self.is_adaptive else step_error,
            moved_extrema=moved_extrema,
            tangent=jax.tree.map(mixed, derivatives),
        )

    @property
    def _room(self) -> int:
        """For the ends of steps, which only a plan needs."""
        return MAX_PLANNED_STEPS * (self.are_probes and self.is_adaptive)

    def _over_directions(self, reduction: Callable[..., Array], x: Array) -> Array:
        names = tuple(name for name in self.tangent_axes if name is not None)
        return reduction(x, names) if names else x

    def _measure(
        self, attempt: Attempt, tangent: PyTree, largest: Array, scales: tuple[Array, ...]
    ) -> tuple[Array, ...]:
        """For each field of one derivative: its error over the tolerance, its error less the
        floor, its peak, and that floor."""
        (*parts, step_change), (rtol, depth, operator_change, forcing) = tangent, scales
        before, after, errors, us, u_errors = (
            [jnp.abs(y) for y in jax.tree.leaves(x)] for x in (*parts, attempt.after, attempt.error)
        )
        h, info = attempt.end - attempt.start, jnp.finfo(largest.dtype)
        is_yet_to_start = largest <= NEGLIGIBLE * forcing * attempt.end
        now = jnp.max(jnp.stack([jnp.max(x) for x in before]))  # one field feeds another its noise
        floors = jnp.maximum(depth * largest, _ROUNDINGS * info.eps * jnp.minimum(largest, now))
        floors += info.tiny / info.eps
        floors += is_yet_to_start * jnp.maximum(NEGLIGIBLE * rtol, 1e-11) * h * forcing
        # A field that the others are just setting off from zero borrows their size.
        floors += (largest == 0) * NEGLIGIBLE * rtol * jnp.max(largest)
        found = []
        for k, error in enumerate(errors):
            floor = floors[k] + operator_change * info.eps**0.7 * jnp.max(us[k])
            # If the step's length varies, then so does u's own error, which is under control.
            floor += 10 * jnp.abs(step_change) / jnp.where(h > 0, h, 1.0) * u_errors[k]
            height = jnp.maximum(before[k], after[k])
            tolerance = rtol * (height + self.grid.upper_bound(height)) + floor
            ratio = jnp.nan_to_num(jnp.sqrt(jnp.mean((error / tolerance) ** 2)), nan=jnp.inf)
            # What is infinite already cannot be mended, and shows in the result.
            ratio = jnp.where(jnp.all(jnp.isfinite(before[k])), ratio, 0.0)
            found.append(jnp.stack([ratio, jnp.max(error - floor), jnp.max(height), floor.max()]))
        return tuple(jnp.stack(found, axis=1).astype(largest.dtype))


def _caution(solver: diffrax.AbstractSolver, equation: Equation, are_probes: bool) -> float:
    """The share of the tolerance that a solver gets."""
    # At its limit of stability the stiffest mode lasts, and a probe may hold little of it.
    if are_probes and is_explicit(solver):
        return _MOST_CAUTION
    # An explicit one lets the stiffest mode grow until that alone uses it all up, and the dense
    # output of Diffrax's implicit ones is less accurate than their steps.
    if not isinstance(innermost(solver), AbstractIntegrator):
        return _MORE_CAUTION
    # The errors of a method of low order add up, over the many steps of a long decay.
    return _CAUTION_AT_LOW_ORDER if (solver.order(EvolutionTerm(equation)) or 0) <= 2 else 1.0


def _heed(ratio: Array, attempt: Attempt, verdict: Verdict, earlier_memory: PyTree) -> Verdict:
    """The verdict, once it is known that the tangents' error is `ratio` times their tolerance."""
    h, output = lax.stop_gradient((attempt.end - attempt.start, attempt.output))
    shortest = max(_SHORTEST, 16 * float(jnp.finfo(h.dtype).eps)) * output
    veto = verdict.keep & (ratio > 1) & (h > 1.5 * shortest)
    t = jnp.where(veto, attempt.start, verdict.t)
    factor = jnp.maximum(_SAFETY * ratio ** (-1 / attempt.error_order), _MOST_SHRINKING)
    # A tangent that starts like a power of t has the same relative error at any step, so a second
    # rejection no longer trusts the order.
    factor = jnp.where(veto & ~attempt.is_first_try, jnp.minimum(factor, 0.5), factor)
    longest = jnp.maximum(h * factor, shortest)
    return Verdict(
        keep=verdict.keep & ~veto,
        t=t,
        proposal=jnp.where(veto | (t + longest < verdict.proposal), t + longest, verdict.proposal),
        memory=selected(veto, earlier_memory, verdict.memory),
    )


def _sizes_of(operators: Operators) -> Array:
    """A number for each array of the operators, whose derivative is its relative change."""

    def size(x: Array) -> Array:
        known = jnp.nan_to_num(lax.stop_gradient(x), posinf=0.0, neginf=0.0)
        known = jnp.where(jnp.any(known != 0), known, 1.0)
        return jnp.sum((x * known.conj()).real) / jnp.sum(jnp.abs(known) ** 2)

    arrays = [x for x in jax.tree.leaves(operators) if eqx.is_inexact_array(x) and x.size]
    return jnp.stack([jnp.zeros(()), *map(size, arrays)])


def _source_signals(equation: Equation, u: Fields, t1: Array) -> Array:
    """(time, field): means of the source, near `u` but off any state of rest."""
    fields, t1 = jax.tree.leaves(u), lax.stop_gradient(t1)
    source: Any = equation.source
    if source is None:
        return jnp.zeros((1, len(fields)))
    pattern = 0.5 + (np.arange(fields[0].size).reshape(fields[0].shape) * GOLDEN_RATIO) % 1
    near = jax.tree.map(lambda v: lax.stop_gradient(v * (1 - _NUDGE * pattern)).astype(v.dtype), u)

    def signals(t: Array) -> Array:
        rates = jax.tree.leaves(source(t, near, equation.args))
        return jnp.stack([jnp.mean(pattern * as_signal(x)) for x in rates])

    if not source.may_read_time:
        return signals(t1 / 2)[None]
    return lax.map(signals, t1 * (np.arange(_TIMES_SAMPLED) + GOLDEN_RATIO) / _TIMES_SAMPLED)
