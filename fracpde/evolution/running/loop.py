"""Running an integration on the host, in compiled pieces of one shape and bounded length.

Outputs, progress, Ctrl-C, checks, regridding and checkpoints all happen between the pieces.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import jax
import numpy as np
from jaxtyping import PyTree

from ..._core.arrays import float_dtype, on_host
from ..._core.compilation import compiled
from ..._core.functions.callbacks import CallbackTable
from ..._core.threads import one_blas_thread
from ..._core.types import Fields, Numbers, RealLike
from ...io.run import Run
from ...solvers.base import STEPS_BETWEEN_CHECKS
from ...spaces.base.capabilities import CanBeEnlarged
from ...spaces.base.space import AbstractSpace
from ...spaces.monitor import limits
from ..posing.escape import with_empty_ends
from ..posing.probes import sharpest_source
from ..stepping.exact import OUTPUTS_AT_ONCE, Propagator
from ..stepping.integration import Integration, SolveRequest
from ..stepping.regrid import AtOwnNodes, HasSpread, enlarge
from ..stepping.settings import unknowns
from ..stepping.stepper import Position, State, Status, earlier_than
from .diagnostics import RunMonitor
from .failures import raise_failure
from .following import OutrunWatch
from .legs import leg, runs_in_legs
from .snapshots import Snapshots, counts_after
from .stiffness import StiffnessWatch, with_stiff_solver

_PIECE_SECONDS = 0.3
_WINDOW_VALUES = 2**17  # the outputs of one piece hold about so many numbers


@compiled
def _start(integration: Integration, u: Fields, meter: PyTree) -> State:
    return integration.start(u, meter)


@compiled
def _advance(
    integration: Integration, state: State, ts: Numbers, budget: Numbers
) -> tuple[State, Any]:
    return integration.advance(state, ts, budget)


@compiled
def _finish(integration: Integration, state: State) -> Position:
    return integration.finish(state)


class Loop:
    """A solve in progress, which adds to `snapshots` from wherever those end.

    With `regrid` it follows the solution on ever larger grids. If that is `None` it does so only
    once the solution has outrun the user's grid, and then keeps the values at the user's nodes.
    """

    def __init__(
        self,
        request: SolveRequest,
        snapshots: Snapshots,
        monitor: RunMonitor,
        regrid: bool | None,
        callback_table: CallbackTable,
    ):
        request = request._replace(functions=callback_table.connect(request.functions))
        stiff_request = with_stiff_solver(request)
        if stiff_request is not None and stiff_request.settings.name == snapshots.solver:
            request = stiff_request  # the run that is resumed had changed over
        self.request, self.snapshots, self.monitor = request, snapshots, monitor
        self.callback_table = callback_table
        self.meter_state: Any = None  # of the user's progress meter, which spans the whole run
        snapshots.solver = request.settings.name
        self.t, self.u, self.grid = snapshots.last()
        self.has_spread = HasSpread(request.problem.grid, request.problem.u0) if regrid else None
        self.watch, self.is_following = None, False
        if regrid is None and isinstance(self.grid, CanBeEnlarged):
            self.watch = OutrunWatch(request, float(snapshots.wanted[-1]))
            if snapshots.counts["num_regrids"]:  # a checkpoint had come to follow it
                self._follow(snapshots.last() if snapshots.followed else snapshots.start())
        self.in_legs = runs_in_legs(request, monitor.expected.declared.switches)
        self._prepare()
        values = sum(u.size for u in jax.tree.leaves(self.u))
        self.window = int(np.clip(_WINDOW_VALUES // values, 1, OUTPUTS_AT_ONCE))

    def run(self, reach: Callable[[float], None], save: Callable[[Run], None] | None) -> None:
        """Integrate to the last time, or to an event or a failure, and tell `reach` of each time.

        To regrid or to `save`, it steps to each output and starts afresh from there, so that a
        snapshot, with any memory, is all that a resumed run needs.
        """
        snapshots = self.snapshots
        with one_blas_thread(unknowns(self.request.problem)), self._metered():
            while not snapshots.is_finished:
                if self.has_spread is not None and self.has_spread(self.u):
                    self._enlarge()
                count, ts = len(snapshots), snapshots.remaining
                in_segments = self.has_spread is not None or save is not None
                self._integrate(ts[:1] if in_segments else ts, reach)
                has_news = len(snapshots) > count or snapshots.is_finished
                if save is not None and has_news and snapshots.counts["success"]:
                    save(snapshots.as_run())

    def _prepare(self) -> None:
        """Make the term and the state fit for the present grid."""
        self.request = self.request.suited_to(self.u)
        self._assemble()
        # With a source, what the outermost nodes hold later on is the value at infinity.
        if self.t == 0 or self.request.problem.source is None or self.has_spread is not None:
            self.u = with_empty_ends(self.grid, self.snapshots.tails, self.u)

    def _assemble(self) -> None:
        if not self.in_legs:  # each of which has its own term
            self.term = self.request.term(self.grid)

    def _follow(self, start: tuple[Any, Any, AbstractSpace]) -> None:
        """From this time, state and grid on, regrid."""
        assert self.watch is not None
        self.has_spread, self.watch, self.is_following = self.watch.has_spread, None, True
        self.t, self.u, self.grid = start
        settings = self.request.settings
        if settings.solver is None and settings.fallback:  # an exponential for each trial is dear
            self.request = self.request._replace(settings=settings.fallback)
            self.snapshots.solver = settings.fallback.name

    def _starts_again(self, u: Fields) -> bool:
        """Whether `u` has outrun the user's grid. Then the run goes back, to follow it."""
        if self.watch is None or not self.watch.calls_for_regridding(u):
            return False
        self._follow(self.snapshots.start())
        self.monitor.forget_what_is_pending()
        self._prepare()
        return True

    @contextlib.contextmanager
    def _metered(self) -> Iterator[None]:
        if (meter := self.request.settings.meter) is not None:
            self.meter_state = meter.init()
        try:
            yield
        finally:
            if meter is not None:
                meter.close(self.meter_state)

    def _integrate(self, ts: np.ndarray, reach: Callable[[float], None]) -> None:
        """One segment of the run: to the last of `ts`, unless something stops it."""
        earlier_steps, end = self.snapshots.counts["num_steps"], float(self.snapshots.wanted[-1])
        until = ts[-1]
        if self.in_legs:
            self.term, until = leg(self.request, self.grid, self.t, until)
        integration = self.request.integration(
            self.term,
            self.u,
            self.t,
            until,
            has_spread=self.has_spread,
            view=AtOwnNodes(self.request.problem.grid, self.grid) if self.is_following else None,
            earlier_steps=earlier_steps,
            end=end,
            memory=self.snapshots.memory,
        )
        integration = self.callback_table.connect(integration)
        self._look_ahead(integration)
        if isinstance(integration, Propagator) and self.has_spread is not None:
            integration = self._until_spread(integration)
        state, pace = (
            _start(integration, self.u, self.meter_state),
            _Pace(self.window, self.request.settings.solver),
        )
        between, better = self._times_between(integration), None
        stiffness = StiffnessWatch(self.request, float(self.t), earlier_steps, end)
        while True:
            window, budget = self._window(np.minimum(ts, integration.t1)), pace.budget()
            state, values = _advance(integration, state, window, budget)
            now, values = on_host((state.position, values))
            self.meter_state = state.meter
            if now.status == Status.EVENT:
                now = on_host(_finish(integration, state))
            count = _count_reached(ts[: self.window], now)
            for k in range(count):
                if self._starts_again(u := jax.tree.map(lambda x, k=k: x[k], values)):
                    return
                between = self._look_between(integration, between, ts[k])
                self._keep(ts[k], u)
            ts = ts[count:]
            at_mark = pace.passed_mark(int(now.steps)) and now.status == Status.RUNNING
            has_ended = now.status != Status.RUNNING
            if (
                len(ts)
                and count < self.window
                and (at_mark or has_ended)
                and self._starts_again(now.u)
            ):
                return
            if at_mark:
                self.monitor.look(float(now.t), now.u, self.grid, is_output=False)
            reach(float(now.t))
            # A full window may have left outputs that the last step has already passed.
            stopped = has_ended or now.t >= integration.t1
            if (count < self.window and at_mark) or not len(ts):
                better = stiffness.better_request(
                    float(now.t), now.u, earlier_steps + int(now.steps)
                )
                if (finer := (better or self.request).suited_to(now.u)) is not self.request:
                    better = finer
            if not len(ts) or better or (stopped and count < self.window):
                break
        if now.status >= Status.STEP_LIMIT and (fallback := self.request.settings.fallback):
            now = now._replace(status=Status.RUNNING)
            better = self.request._replace(settings=fallback)
        self.snapshots.memory = self.request.time.memory(self.request.settings, now.t, state.solver)
        self._conclude(now)
        if better is not None:
            self.request, self.snapshots.solver = better, better.settings.name
            self._assemble()

    def _look_ahead(self, integration: Integration) -> None:
        """Look at the source of a segment of the run and, in the first, ask the operators."""
        scan, monitor = integration.scan, self.monitor
        monitor.begin(scan)
        times = [] if scan is None else [scan.strongest()]
        if self.t == 0:
            monitor.ask(self.term.vector_field.operators, 0.0, self.u)
            times.insert(0, 0.0)
        if monitor.fields and self.has_spread is None and self.snapshots.wanted[-1] > 0:
            end = float(self.snapshots.wanted[-1])
            times = [min(t, (1 - 1e-6) * end) for t in times]
            if found := sharpest_source(self.request.problem, self.request.functions, times, end):
                monitor.note_unresolved_source(*found)

    def _times_between(self, integration: Integration) -> np.ndarray:
        """The exact propagator has no steps to look between, and a wave can be lost and return."""
        waves = isinstance(integration, Propagator) and integration.has_waves()
        if not (waves and self.monitor.fields):
            return np.zeros(0)
        span = integration.t1 - integration.t0
        return np.asarray(integration.t0 + span * limits.ALONG_THE_WAY, float_dtype())

    def _look_between(
        self, integration: Integration, times: np.ndarray, until: float
    ) -> np.ndarray:
        """Look at those of `times` that come before an output, and return the others."""
        for t in times[times < until]:
            self.monitor.look(t, self._propagated(integration, t), self.grid, is_output=False)
        return times[times >= until]

    def _propagated(self, propagator: Integration, t: RealLike) -> Fields:
        """The state at any time of a segment, which only the exact propagator can give."""
        unmetered = dataclasses.replace(propagator, meter=None)
        start, window = _start(unmetered, self.u, None), self._window(np.reshape(t, 1))
        return on_host(_advance(unmetered, start, window, np.asarray(0))[0].position.u)

    def _window(self, ts: np.ndarray) -> np.ndarray:
        """The next outputs, filled up with a time that asks for nothing."""
        ts = ts[: self.window]
        return np.concatenate([ts, np.full(self.window - len(ts), -1, ts.dtype)])

    def _keep(self, t: Numbers, u: Fields) -> None:
        u = u if t > 0 else self.snapshots.start()[1]  # whose ends have not been emptied
        share = self.monitor.look(float(t), u, self.grid)
        self.snapshots.append(float(t), u, self.grid, share, self.is_following)

    def _conclude(self, now: Position) -> None:
        failed = now.status >= Status.STEP_LIMIT
        if failed and self.request.settings.throw:
            raise_failure(self.request, now, self.monitor.cause_of_failure())
        self.t, self.u = now.t, now.u
        self.snapshots.counts = counts_after(self.snapshots.counts, now)
        self.monitor.end(now)
        self.monitor.ask(self.term.vector_field.operators, float(now.t), now.u, now.decay_rates)
        if failed or now.status == Status.EVENT:
            # It may have stopped at the very start of a step, and that may have been an output.
            if not len(self.snapshots) or self.snapshots.last()[0] < earlier_than(now.t):
                self._keep(now.t, now.u)
        elif now.status == Status.SPREAD:
            self._enlarge()

    def _enlarge(self) -> None:
        self.grid, self.u = enlarge(self.request.problem, self.grid, float(self.t), self.u)
        self._prepare()
        self.snapshots.counts["num_regrids"] += 1

    def _until_spread(self, propagator: Propagator) -> Propagator:
        """The exact propagator has no steps to stop at, so its interval is halved instead."""

        def has_spread_by(t: RealLike) -> bool:
            assert self.has_spread is not None
            return self.has_spread(self._propagated(propagator, t))

        end = propagator.t1
        if has_spread_by(end):
            while (half := (propagator.t0 + end) / 2) < end and has_spread_by(half):
                end = half
        return dataclasses.replace(propagator, t1=np.asarray(end))


def _count_reached(ts: np.ndarray, now: Position) -> int:
    """How many of the output times lie behind."""
    if now.status in (Status.RUNNING, Status.SPREAD):
        return int(np.sum(ts <= now.t))
    # An event or a failure is itself the last snapshot, even at an output time.
    return int(np.sum(ts < earlier_than(now.t)))


class _Pace:
    """How many steps the next piece may take.

    A piece ends in time for Ctrl-C, and also at marks that do not depend on the clock. The solution
    is checked at those, so that the same call always gives the same warnings.
    """

    def __init__(self, window: int, solver: diffrax.AbstractSolver | None) -> None:
        self.spacing = getattr(solver, "steps_between_checks", STEPS_BETWEEN_CHECKS)
        # With a full window of outputs the state is small, and a few steps are soon taken.
        self.length = max(1, self.spacing * window // OUTPUTS_AT_ONCE)
        self.mark, self.steps, self.began = self.spacing, 0, 0.0

    def budget(self) -> np.ndarray:
        """The count of steps at which to pause."""
        self.began = time.perf_counter()
        # Several processes must all pause alike, so they cannot go by their clocks.
        length = self.length if jax.process_count() == 1 else 8
        return np.asarray(min(self.steps + length, self.mark))

    def passed_mark(self, steps: int) -> bool:
        """Take note of a finished piece."""
        rate = max(steps - self.steps, 1) / max(time.perf_counter() - self.began, 1e-6)
        self.length = int(np.clip(_PIECE_SECONDS * rate, 1, 8 * self.length))
        self.steps = steps
        if steps < self.mark:
            return False
        self.mark += max(self.spacing, self.mark // 8)
        return True
