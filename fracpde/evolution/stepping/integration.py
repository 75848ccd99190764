"""Putting together the integration of one segment of the run."""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import numpy as np
import optimistix
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from ..._core import unstable
from ..._core.arrays import float_dtype, is_staging, is_traced, namespace, on_host, stop_gradient
from ..._core.systems import field_keys, from_fields, operator_list
from ..._core.types import Fields, Numbers, RealLike
from ...operators.base.abstract import suited
from ...operators.base.compatibility import field_properties
from ...solvers.base import SAFETY, AbstractIntegrator, innermost
from ...solvers.bdf import BDF
from ...solvers.controllers import EvenSteps, RelativeSteps
from ...solvers.etdrk4 import ETDRK4
from ...solvers.memory import Memory
from ...solvers.rosenbrock import Rosenbrock
from ...solvers.term import EvolutionTerm
from ...spaces.base.properties import Properties
from ...spaces.base.space import AbstractSpace
from ..derivatives.columns import by_columns_if_few
from ..derivatives.tangents import TangentAxes
from ..posing.escape import tails_of, unless_kept, with_empty_ends
from ..posing.operator_scan import with_operators
from ..posing.probes import Functions
from ..posing.problem import EvolutionProblem, assemble_term
from ..posing.source_scan import SourceScan, scan_source
from .events import Event
from .exact import Propagator
from .history import time_of
from .one_call import (
    Inputs,
    under_forward_mode,
    with_adjoint,
    with_derivatives_of,
    without_derivatives,
)
from .ordinary_time import OrdinaryTime
from .regrid import AtOwnNodes, HasSpread
from .settings import Settings, unknowns
from .stepper import Position, Status, Stepper, WholeRun

_STEPS_FOR_AN_EVENT = 500
_FIRST_STEP = 1e-4  # of the segment of the run
_FEWEST_STOPS = 32  # so that a few more breakpoints compile nothing anew

Integration = Stepper | Propagator


class SolveRequest(NamedTuple):
    """A problem, with all that `solve` was told about it and has found out."""

    problem: EvolutionProblem
    functions: Functions
    settings: Settings
    mesh: Mesh | None

    @property
    def time(self) -> OrdinaryTime:
        """The kind of the problem's derivative in time."""
        return time_of(self.problem)

    @property
    def is_traced(self) -> bool:
        """Whether any of its values is being transformed, those inside its functions included."""
        return is_traced(self.problem, self.functions, self.settings, self._hidden())

    @property
    def has_known_values(self) -> bool:
        """Whether it is at most being differentiated, so that Python can still read its values."""
        return not (is_staging() or is_traced(stop_gradient((self, self._hidden()))))

    def _hidden(self) -> PyTree:
        """The arrays that functions use when they are called again, whatever the leaves are."""
        operators = [op for op in operator_list(self.problem.op) if op is not None]
        return [op._closed_over() for op in operators], self.functions.conditions

    def suited_to(self, u: Fields) -> "SolveRequest":
        """This request or, if the state `u` needs finer defaults of a scheme, one with those."""
        ops = operator_list(self.problem.op)
        pairs = zip(ops, jax.tree.leaves(u), strict=True)
        finer = [op and suited(op, field) for op, field in pairs]
        if all(a is b for a, b in zip(finer, ops, strict=True)):
            return self
        op = from_fields(field_keys(self.problem.op), finer)
        return self._replace(problem=eqx.tree_at(lambda x: x.op, self.problem, op))

    def for_derivatives(self) -> "SolveRequest":
        """This request, but with `Rosenbrock` for a default of `BDF` or of shift and invert.

        A derivative takes a factorisation in each step, so it pays to take few steps.
        """
        if self.settings.by_shift_and_invert and self.settings.fallback is not None:
            steps = dataclasses.replace(self.settings.fallback, meter=self.settings.meter)
            return self._replace(settings=steps).for_derivatives()
        if self.settings.is_default_solver and isinstance(self.settings.solver, BDF):
            return self._replace(settings=dataclasses.replace(self.settings, solver=Rosenbrock()))
        return self

    def in_one_call(self, ts: Array) -> tuple[Position, Any, SourceScan | None]:
        """The end, the values at `ts` and the source's scan, in a form that JAX can transform."""
        settings, inputs = self.settings, (self, ts)
        plain = functools.partial(_whole_run, None, None)

        def general(inputs: tuple[SolveRequest, Array]) -> tuple:
            return _whole_run(settings.adjoint, None, (inputs[0].for_derivatives(), inputs[1]))

        def controlled(tangent_axes: TangentAxes, inputs: tuple[SolveRequest, Array]) -> tuple:
            return _whole_run(None, tangent_axes, (inputs[0].for_derivatives(), inputs[1]))

        is_forward = isinstance(settings.adjoint, diffrax.ForwardMode)
        may_choose = (settings.is_default_adjoint or is_forward) and not settings.meter
        if may_choose and not is_traced(self._hidden()):
            found = by_columns_if_few(plain, general, controlled, inputs)
        else:
            found = _whole_run(settings.adjoint, None, inputs, may_be_plain=may_choose)
        if not is_forward:
            return found
        reason = "`adjoint=ForwardMode()` has no reverse mode. Leave `adjoint` out for `jax.grad`."
        return unstable.nondifferentiable_backward(found, msg=reason)

    def with_fallbacks(
        self, ts: Array
    ) -> tuple["SolveRequest", Position, Fields, SourceScan | None]:
        """The request that served, and its `in_one_call`. A known failure goes to the fallback."""
        end, us, scan = self.in_one_call(ts)
        status, fallback = stop_gradient(end.status), self.settings.fallback
        if fallback is None or is_traced(status) or status < Status.STEP_LIMIT:
            return self, end, us, scan
        return self._replace(settings=fallback).with_fallbacks(ts)

    def under_forward_mode(self, ts: Array, tangent_axes: TangentAxes) -> tuple[Position, Any]:
        """The end and the values at `ts`, for a caller whose own rule carries the tangents."""
        return _whole_run(None, tangent_axes, (self.for_derivatives(), ts))[:2]

    def term(self, grid: AbstractSpace) -> EvolutionTerm:
        """The problem's term on `grid`."""
        settings, (source, args, _) = self.settings, self.functions
        dense = settings.by_shift_and_invert or self.time.wants_jacobians(settings.solver)
        term = assemble_term(self.problem, grid, source, args, settings.rtol, self.mesh, dense)
        pairs = zip(term.vector_field.sizes, field_properties(self.problem.op), strict=True)
        sizes = tuple(
            dataclasses.replace(x, levels_out=self._levels_out(known)) for x, known in pairs
        )
        return EvolutionTerm(
            dataclasses.replace(term.vector_field, sizes=sizes, mass_scaling=settings.mass_scaling)
        )

    def _levels_out(self, known: Properties) -> Numbers | None:
        """Whether a field reaches its mean in finite time, by steps that can follow that."""
        is_closed = known.conserves_mass and not self.problem.grid.outside.reaches_infinity
        is_left_alone = self.functions.source is None and not (known.has_drift or known.is_affine)
        has_own_steps = self.settings.is_adaptive and self.settings.controller is None
        if (
            not (is_closed and is_left_alone and has_own_steps and self.time.is_local)
            or known.varies
        ):
            return None
        return namespace(known.least_p).asarray(known.least_p < 2)

    def integration(
        self,
        term: EvolutionTerm,
        u: Fields,
        t0: Any,
        t1: Any,
        *,
        has_spread: HasSpread | None = None,
        view: AtOwnNodes | None = None,
        earlier_steps: int = 0,
        end: RealLike | None = None,
        memory: Memory | None = None,
        is_differentiated: bool = False,
    ) -> Integration:
        """The integration of `term` from `u` at `t0`, to `t1`.

        If that is only a part of a run, this has taken `earlier_steps`, and goes on to `end`.
        A problem with an order in time below 1 has a `memory` of the earlier parts.
        An event sees u through the `view`.
        """
        settings, (source, args, _) = self.settings, self.functions
        times = on_host((t0, t1, t1 if end is None else end))
        t0, t1, end = (namespace(t).asarray(t, float_dtype()) for t in times)
        if settings.solver is None:
            forced = tuple(x.has_exterior for x in field_properties(self.problem.op))
            exponential = Propagator(
                term, t0, t1, settings.meter, end, forced, settings.by_shift_and_invert
            )
            return self.time.propagator(exponential)
        declared: Any = self.problem.breakpoints
        if settings.controller is not None and not is_traced(times) and (t0 > 0 or t1 < end):
            # The user's controller may know of a jump where two parts of the run meet.
            seams = np.array([t0 if t0 > 0 else t1, t1 if t1 < end else t0])
            declared = seams if declared is None else np.r_[on_host(declared), seams]
        stops = _stops(declared, t0, t1)
        may_have_poles = source is not None and source.may_read_time
        solver = self.time.solver(settings, memory, stops if may_have_poles else None)
        if isinstance(solver, AbstractIntegrator) and not is_differentiated:
            solver = solver.for_values_alone(unknowns(self.problem), settings.is_adaptive)
        controller, dt0 = settings.controller, settings.dt0
        if settings.dt is not None:
            controller = EvenSteps(settings.dt, stops)
        elif controller is None:
            tolerances = settings.rtol, settings.root_atol, optimistix.rms_norm, settings.atols
            safety = solver.safety if isinstance(solver, AbstractIntegrator) else SAFETY
            controller = RelativeSteps(*tolerances, term.vector_field.sizes, safety)
        whole_dt0 = dt0 if settings.dt is None else settings.dt
        if dt0 is None and settings.is_adaptive:
            dt0, whole_dt0 = stop_gradient((_FIRST_STEP * (t1 - t0), _FIRST_STEP * end))
        looked = None
        if source is not None and source.may_read_time:
            looked = scan_source(source, args, u, t0, t1, stops, settings.dt)
        looked = with_operators(looked, term.vector_field.operators, u, t0, t1, stops, settings.dt)
        if declared is not None:
            # The end stays an ordinary time unless it was declared.
            xp = namespace(declared, stops)
            stops = xp.where((stops < t1) | xp.any(on_host(declared) == t1), stops, 2 * t1 + 1)
        stepper = Stepper(
            term=term,
            solver=solver,
            controller=controller,
            t0=t0,
            t1=t1,
            dt0=dt0,
            max_steps=np.asarray(settings.steps_allowed() - earlier_steps),
            stops=None if declared is None else stops,
            scan=looked,
            has_spread=has_spread,
            meter=settings.meter,
            whole=WholeRun(end, whole_dt0, np.asarray(settings.max_steps)),
        )
        if settings.event is None:
            return stepper
        if source is None and isinstance(innermost(settings.solver), ETDRK4):
            # It makes no error, so its steps would stride past the event.
            stepper = dataclasses.replace(stepper, longest=(t1 - t0) / _STEPS_FOR_AN_EVENT)
        event = Event(settings.event, t0, u, self.problem.args, stepper.event_context(), view)
        return dataclasses.replace(stepper, event=event)


def _stops(breakpoints: Array | None, t0: RealLike, t1: RealLike) -> Any:
    """The breakpoints from `t0` on and then `t1`, repeated to a length that seldom changes."""
    xp = namespace(breakpoints, t0, t1)
    if breakpoints is None:
        return xp.reshape(t1, 1)
    known = on_host(breakpoints)
    length = max(_FEWEST_STOPS, 2 ** len(known).bit_length())
    inside = xp.sort(xp.where((known >= t0) & (known < t1), known, t1))
    return xp.concatenate([inside, xp.full(length - len(known), t1)])


def _whole_run(
    adjoint: Any,
    tangent_axes: TangentAxes | None,
    inputs: tuple[SolveRequest, Array],
    may_be_plain: bool = False,
) -> tuple[Position, Any, SourceScan | None]:
    """If it is differentiated, it has an `adjoint` or the `tangent_axes` of a forward mode.

    If it `may_be_plain` even so, it is put together in both ways.
    """
    request, ts = inputs
    grid = request.problem.grid
    u0 = with_empty_ends(grid, unless_kept(grid, tails_of(request.problem.op)), request.problem.u0)
    term = request.term(grid)

    def inputs_of(request: SolveRequest, is_differentiated: bool) -> Inputs:
        end = on_host(ts)[-1]
        return Inputs(
            request.integration(term, u0, 0.0, end, is_differentiated=is_differentiated), u0, ts
        )

    in_both_ways = may_be_plain or request.settings.by_shift_and_invert
    own = inputs_of(request, not in_both_ways and not (adjoint is None and tangent_axes is None))
    if tangent_axes is not None:
        found = under_forward_mode(own, tangent_axes)
    elif adjoint is None:
        found = without_derivatives(own)
    elif in_both_ways:
        found = with_derivatives_of(own, inputs_of(request.for_derivatives(), True), adjoint)
    else:
        bound = request.settings.max_steps if isinstance(adjoint, diffrax.DirectAdjoint) else None
        found = with_adjoint(own, adjoint, bound)
    return *found, own.integration.scan
