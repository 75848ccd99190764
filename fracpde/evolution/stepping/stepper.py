"""The one loop: a Diffrax solver and controller, stepped from each output time to the next."""

import dataclasses
import enum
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

from ..._core.arrays import selected
from ..._core.compilation import compiled
from ..._core.module import Module
from ..._core.types import Args, Fields, Numbers
from ...solvers.base import RESULTS, AbstractIntegrator, splits_terms
from ...solvers.controllers import RelativeSteps
from ...solvers.term import Equation, EvolutionTerm, imex_terms
from ..derivatives.guide import AbstractGuide, Attempt, Report, Verdict
from ..posing.source_scan import SourceScan
from . import extinction
from .events import Event
from .regrid import HasSpread

_MAX_REJECTIONS = 100  # in a row; by then the step has shrunk by up to 70 decades
_LAST_ROUNDING = 64  # rounding errors, within which a step is taken to the end
_GAP = 4  # rounding errors on either side of a breakpoint, which no stage enters
_SHORTEST_STEP = 1e-15  # as a share of t

WhileLoop = Callable[[Callable, Callable, Any], Any]


class Status(enum.IntEnum):
    """Why a run stopped short of its last time. From `STEP_LIMIT` on, it failed."""

    RUNNING = 0
    EVENT = 1
    SPREAD = 2
    STEP_LIMIT = 3
    NOT_FINITE = 4
    STALLED = 5
    REFUSED = 6  # by the solver, the controller or the event's root finder


class Position(NamedTuple):
    """Where a run stands."""

    t: Numbers
    u: Fields
    status: Array
    steps: Array
    accepted: Array
    step_error: Array  # the largest estimated error of a fixed step, relative to u
    decay_rates: Array  # for each field, -d log(variation)/dt over the last step
    result: Any  # Diffrax's code, which explains `Status.REFUSED`
    derivatives: Report | None = None  # at the end of a run in one call

    @classmethod
    def at(cls, t: Numbers, u: Fields) -> "Position":
        """The start of a run."""
        zero = jnp.zeros((), int)
        return cls(
            t=t,
            u=u,
            status=zero,
            steps=zero,
            accepted=zero,
            step_error=jnp.zeros_like(t),
            decay_rates=jnp.zeros(len(jax.tree.leaves(u)), t.dtype),
            result=RESULTS.successful,
        )


class State(NamedTuple):
    """All that is needed to go on exactly as if there had been no pause."""

    position: Position
    proposal: Any = None  # where the controller wants the next step to end
    solver: PyTree = None
    controller: PyTree = None
    made_jump: Any = None
    rejections: Any = None
    last_step: PyTree = None  # the arguments of its dense output
    event_values: PyTree = None
    event_index: Any = None
    meter: PyTree = None
    measures: Any = None  # of the size of each field: see `extinction`
    largest_measures: Any = None  # so far, if the steps follow the size of u
    guide: PyTree = None


class WholeRun(NamedTuple):
    """The run from t = 0, of which an integration may be only a part."""

    t1: Numbers
    dt0: Numbers | None
    max_steps: Numbers


class Stepper(Module):
    """An integration from `t0` to `t1`. `stops` are its breakpoints, filled up with `t1`."""

    term: EvolutionTerm
    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController
    t0: Array
    t1: Array
    dt0: Array | None
    max_steps: Numbers
    stops: Array | None
    scan: SourceScan | None
    has_spread: HasSpread | None
    meter: diffrax.AbstractProgressMeter | None
    whole: WholeRun
    event: Event | None = None
    longest: Numbers | None = None  # of adaptive steps
    guide: AbstractGuide | None = None  # while it is differentiated

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self.controller, diffrax.AbstractAdaptiveStepSizeController)

    @property
    def args(self) -> Args:
        return self.term.vector_field.args

    def event_context(self) -> dict[str, Any]:
        """The keyword arguments of an event's conditions."""
        return {
            "terms": self.term,
            "solver": diffrax.Euler() if splits_terms(self.solver) else self.solver,
            "stepsize_controller": self.controller,
            "saveat": diffrax.SaveAt(t1=True),
            "t0": np.zeros((), self.t1.dtype),
            **self.whole._asdict(),
        }

    def start(self, u: Fields, meter: PyTree) -> State:
        """The state at `t0`, given that of the progress meter."""
        t, terms = self.t0, self._terms(self.term.vector_field)
        if self.stops is not None:
            t = jnp.where(jnp.any(self.stops == t), jnp.minimum(t + _gap(t), self.t1), t)
        order = self.solver.error_order(terms)
        proposal, controller = self._forwards().init(
            terms, self.t0, self.t1, u, self.dt0, self.args, self.solver.func, order
        )
        guide = None
        if self.guide is not None:
            proposal, guide = self.guide.start(u, proposal)
        solver = _strongly_typed(self.solver.init(terms, t, proposal, u, self.args))
        no = jnp.array(False)
        shapes = eqx.filter_eval_shape(_step, self.solver, terms, t, t, u, self.args, solver, no)
        dense = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes[2])
        position, values, index = Position.at(t, u), None, None
        status = jnp.where((self.max_steps <= 0) & (t < self.t1), Status.STEP_LIMIT, Status.RUNNING)
        if self.event is not None:
            before = values = self.event.values(t, u, self.args, self.event_context())
            if self.stops is not None:  # its root may lie in the gap that has just been passed
                before = self.event.values(self.t0, u, self.args, self.event_context())
            index = self.event.first_to_hold(before, values)
            status = jnp.where(index >= 0, Status.EVENT, status)
        measures = extinction.measures(self.term.vector_field.sizes, u)
        largest = extinction.largest_so_far(self.term.vector_field.sizes, measures)
        state = State(
            position=position._replace(status=status),
            proposal=proposal,
            solver=solver,
            controller=controller,
            made_jump=no,
            rejections=position.steps,
            last_step={"t0": t, "t1": t, **dense},
            event_values=values,
            event_index=index,
            meter=meter,
            measures=measures,
            largest_measures=largest if isinstance(self.controller, RelativeSteps) else None,
            guide=guide,
        )
        return _strongly_typed(state)

    def advance(
        self, state: State, ts: Numbers, budget: Numbers, loop: WhileLoop = lax.while_loop
    ) -> tuple[State, Any]:
        """Step towards each of `ts` until the count of steps is `budget`.

        It returns the values at `ts`, which are infinite where they were not reached.
        """

        def reach(state: State, output: Numbers) -> tuple[State, Any]:
            def going(state: State) -> Numbers:
                now = state.position
                # Even an output at the start needs a step, for its derivative in time.
                first = (now.accepted == 0) & (output >= self.t0) & (now.t < self.t1)
                due = (now.t < output) | first
                return due & (now.status == Status.RUNNING) & (now.steps < budget)

            state = loop(going, functools.partial(self._attempt, output), state)
            now = state.position
            value = lax.cond(
                (output >= self.t0) & (output <= now.t),
                lambda: self._value_at(state, output),
                lambda: jax.tree.map(lambda u: jnp.full_like(u, jnp.inf), now.u),
            )
            return state, value

        return lax.scan(reach, state, ts)

    def finish(self, state: State) -> Position:
        """Where the run ended: at the time at which its event turned, if it has one."""
        now = state.position
        if self.event is None:
            return now
        step = self.solver.interpolation_cls(**state.last_step)
        context = self.event_context()
        t, is_within, found = self.event.locate(state.event_index, step, self.args, context)
        moved = (now.status == Status.EVENT) & (now.accepted > 0) & is_within
        return now._replace(
            t=jnp.where(moved, t, now.t),
            u=selected(moved, step.evaluate(t), now.u),
            status=jnp.where(found, now.status, Status.REFUSED),
            result=RESULTS.where(found, now.result, RESULTS.nonlinear_divergence),
        )

    def _forwards(self) -> diffrax.AbstractStepSizeController:
        """The controller, told of the direction of time as `diffeqsolve` tells it."""
        return self.controller.wrap(jnp.ones((), int))

    def _terms(self, equation: Equation) -> diffrax.AbstractTerm:
        return imex_terms(equation) if splits_terms(self.solver) else EvolutionTerm(equation)

    def _value_at(self, state: State, t: Numbers) -> Fields:
        between = self.solver.interpolation_cls(**state.last_step).evaluate(t)
        now = state.position
        return selected((now.accepted == 0) | (t >= self.t1), now.u, between)

    def _end_of_step(self, t: Numbers, proposal: Array, is_first_try: Array) -> tuple[Array, Array]:
        """Where the next step ends, and where the one after it starts: past any breakpoint."""
        # As in `diffeqsolve`, no step is left over that is only rounding.
        is_last = proposal > self.t1 * (1 - _LAST_ROUNDING * jnp.finfo(t.dtype).eps * is_first_try)
        end = jnp.where(is_last, self.t1, proposal)
        if self.scan is not None and self.is_adaptive:
            end = self.scan.limit(t, end)
        if self.longest is not None and self.is_adaptive:
            end = jnp.minimum(end, t + self.longest)
        if self.stops is None:
            return end, end
        ahead = self.stops - _gap(self.stops) > t
        stop = jnp.min(jnp.where(ahead, self.stops, 2 * self.t1))
        arrives = end >= stop - _gap(stop)
        beyond = jnp.where(stop + _gap(stop) < self.t1, stop + _gap(stop), self.t1)
        return jnp.where(arrives, stop - _gap(stop), end), jnp.where(arrives, beyond, end)

    def _attempt(self, output: Numbers, state: State) -> State:
        """One step, accepted or rejected."""
        now, equation, controller = state.position, self.term.vector_field, self._forwards()
        if self.scan is not None:
            equation = equation.with_gains(self.scan.gains(now.t, output))
        if isinstance(controller, RelativeSteps):
            controller = dataclasses.replace(controller, sizes=equation.sizes)
        terms = self._terms(equation)
        is_first_try = state.rejections == 0
        end, following = self._end_of_step(now.t, state.proposal, is_first_try)
        u, error, dense, solver, solver_result = _step(
            self.solver, terms, now.t, end, now.u, self.args, state.solver, state.made_jump
        )

        # An overflowed state would pass the test as inf/inf, or turn the next step into NaN.
        finite = _all(jax.tree.map(jnp.isfinite, u))
        candidate, u = u, selected(finite, u, now.u)
        error = jax.tree.map(lambda e: jnp.where(finite & ~jnp.isnan(e), e, jnp.inf), error)
        own = self.solver if isinstance(self.solver, AbstractIntegrator) else None
        order: Any = (
            own.present_error_order(terms, solver) if own else self.solver.error_order(terms)
        )
        shown = u if self.is_adaptive else candidate  # without an estimate, only u shows overflow
        # A step that ends at a moving breakpoint has a length with a derivative, which an adaptive
        # controller would multiply by its factor at each later step.
        start = _moving_with(following, now.t) if self.is_adaptive else now.t
        keep, t, proposal, jump, memory, result = controller.adapt_step_size(
            start, following, now.u, shown, self.args, error, order, state.controller
        )
        keep, t, step_error = jnp.asarray(keep), jnp.where(keep, t, now.t), now.step_error
        if not self.is_adaptive:
            # A breakpoint has cut this step short, so the controller's own step is yet to end.
            cut = keep & (following < jnp.minimum(state.proposal, self.t1))
            resumed = following, state.proposal, state.controller
            t, proposal, memory = selected(cut, resumed, (t, proposal, memory))
            if error is not None:
                step_error = jnp.maximum(step_error, jnp.where(keep, _relative(error, now.u, u), 0))
        guide = None
        if self.guide is not None:
            target = jnp.where(output > 0, output, self.t1)
            attempt = Attempt(now.t, end, following, target, now.u, u, error, order, is_first_try)
            verdict = Verdict(keep, t, proposal, memory)
            verdict, guide = self.guide.review(state.guide, attempt, verdict, state.controller)
            keep, t, proposal, memory = verdict
        rejections = jnp.where(keep, 0, state.rejections + 1)
        stuck = (rejections >= _MAX_REJECTIONS) | ~(proposal - t > _SHORTEST_STEP * jnp.abs(t))
        status = jnp.where(~keep & stuck, Status.STALLED, Status.RUNNING)
        # A fixed step, or one at a controller's `dtmin`, is accepted even if it has no result.
        status = jnp.where(keep & ~finite, Status.NOT_FINITE, status)
        keep, t = keep & finite, jnp.where(finite, t, now.t)

        t, u = jnp.where(t > self.t1, self.t1, t), selected(keep, u, now.u)
        before, after, largest = state.measures, extinction.measures(equation.sizes, u), None
        rates = jnp.where(after[:, 1] > 0, jnp.log(before[:, 1] / after[:, 1]) / (end - now.t), 0.0)
        if isinstance(controller, RelativeSteps):
            largest = jnp.maximum(state.largest_measures, after)
            share_of_time = lax.stop_gradient((end - now.t) / (controller.rtol * end))
            gone = extinction.have_died_out(before, after, largest, share_of_time)
            gone |= extinction.have_levelled(controller.sizes, u, after)
            u, jump = extinction.without(gone, controller.sizes, u), jump | jnp.any(gone)
            after = jnp.where(gone, 0.0, after)
        result = RESULTS.where(keep & (solver_result != RESULTS.successful), solver_result, result)
        status = jnp.where(result != RESULTS.successful, Status.REFUSED, status)
        exhausted = (now.steps + 1 >= self.max_steps) & (t < self.t1)
        status = jnp.where((status == Status.RUNNING) & exhausted, Status.STEP_LIMIT, status)
        values, index, meter = None, None, None
        if self.has_spread is not None:
            spread = keep & (status == Status.RUNNING) & (t < self.t1) & self.has_spread(u)
            status = jnp.where(spread, Status.SPREAD, status)
        if self.event is not None:
            values = self.event.values(t, u, self.args, self.event_context())
            index = jnp.where(keep, self.event.first_to_hold(state.event_values, values), -1)
            status = jnp.where(index >= 0, Status.EVENT, status)
        if self.meter is not None:
            meter = self.meter.step(state.meter, t / self.whole.t1)
        position = Position(
            t=t,
            u=u,
            status=status,
            steps=now.steps + 1,
            accepted=now.accepted + keep,
            step_error=step_error,
            decay_rates=jnp.where(keep, lax.stop_gradient(rates), now.decay_rates),
            result=result,
        )
        new = State(
            position=position,
            proposal=proposal,
            solver=(own.state_after if own else selected)(keep, solver, state.solver),
            controller=memory,
            made_jump=jnp.where(keep, jump | (following > end), state.made_jump),
            rejections=rejections,
            last_step={"t0": now.t, "t1": end, **dense},
            event_values=values,
            event_index=index,
            meter=meter,
            measures=after,
            largest_measures=largest,
            guide=guide,
        )
        return jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), new, state)


def earlier_than(t: Numbers) -> Numbers:
    """Outputs from this time on are the same moment as an event at `t`, but for rounding."""
    return t * (1 - 4 * _GAP * jnp.finfo(t.dtype).eps)


# Under `jit`, the trace that finds the shapes of the dense output serves the loop too.
@compiled
def _step(solver: diffrax.AbstractSolver, *arguments: PyTree) -> Any:
    return solver.step(*arguments)


def _gap(t: Array) -> Array:
    info = jnp.finfo(t.dtype)
    return lax.stop_gradient(_GAP * info.eps * jnp.abs(t) + info.tiny / info.eps)


def _moving_with(other: Array, t: Numbers) -> Numbers:
    """`t`, with the derivatives of an `other` time."""
    return lax.stop_gradient(t) + (other - lax.stop_gradient(other))


def _all(flags: PyTree) -> Array:
    return functools.reduce(jnp.logical_and, map(jnp.all, jax.tree.leaves(flags)))


def _strongly_typed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), tree)


def _relative(error: Fields, before: Fields, after: Fields) -> Array:
    """The largest error of a field, over the largest value of any."""

    def peak(tree: PyTree) -> Array:
        return jnp.max(jnp.array([jnp.max(jnp.abs(x)) for x in jax.tree.leaves(tree)]))

    size = peak((before, after))
    return lax.stop_gradient(peak(error) / jnp.where(size > 0, size, 1.0))
