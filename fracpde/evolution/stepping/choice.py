"""The default solver. `OrdinaryTime.default_solver` is safe for any stiffness, and this is the rule
by which a cheaper one takes its place. Nothing is timed, so the same call always chooses alike.

`python benchmarks/default_solver.py` sets the outcome beside every solver that could be named.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np

from ..._core.arrays import is_traced, on_host, stop_gradient
from ..._core.checks import is_float32
from ..._core.types import Numbers
from ..._core.warnings import unchecked
from ...operators.base.compatibility import all_simple_parts, joint_properties
from ...operators.base.description import is_users_own
from ...solvers.base import innermost, is_explicit
from ...solvers.bdf import BDF
from ...solvers.etdrk4 import ETDRK4
from ...solvers.rkc import RKC
from ...solvers.rosenbrock import Rosenbrock
from .exact import MOST_DENSE
from .history import has_closed_form
from .integration import SolveRequest
from .settings import Settings, stiff_solver, unknowns
from .stiffness import Stiffness, has_fast_nodes, stiffness_of, stiffness_of_source

#: Up to so many unknowns a step of any solver costs about the same, and `Rosenbrock` takes fewest.
_FEW_UNKNOWNS = 100
#: Below this ∫ρ dt a run is not stiff: stability costs `Tsit5` some twenty-five steps.
_MILD = 80.0
#: Below this `rtol` its order pays. That of the scheme "levels" is mostly looser.
_TIGHT = 1e-5
#: After so many steps it has proved stiff after all.
_PATIENCE = 300
#: The decay of a source's fastest mode over the run, from which it pays to leave `ETDRK4`.
_STIFF_SOURCE = 750.0
#: Beyond this ∫ρ dt, rounding would blur an exponential.
_STIFFEST_EXPONENTIAL = 1e8
#: Steps give any number of outputs. An exponential pays for so many, as a matrix and as a series.
_OUTPUTS_OF_A_MATRIX, _OUTPUTS_OF_A_SERIES = 64, 12
#: Shift and invert serves times that lie within this factor of the last.
_RANGE_OF_ONE_SHIFT = 100
#: It needs more nodes than it has vectors, and its own rounding allows no tighter `rtol`.
_FEWEST_FOR_A_SHIFT, _TIGHTEST_FOR_A_SHIFT = 180, 1e-9
#: A `max_steps` below this was meant for a solver that takes few.
_FEW_STEPS = 5000


def choose(
    request: SolveRequest,
    ts: Numbers,
    with_solver: Callable[[diffrax.AbstractSolver], Settings],
    may_skip_steps: bool,
    is_transformed: bool,
) -> Settings:
    """The settings for a request. `with_solver` makes those for another solver."""
    run, given = _Run(request, ts, with_solver, may_skip_steps, is_transformed), request.settings
    if not request.time.is_local:
        has_formula = run.is_linear and has_closed_form(request.problem, len(ts), run.can_hand_over)
        return dataclasses.replace(given, solver=None, fallback=given) if has_formula else given
    safe = run.by(given.solver)
    if not run.is_free:
        return safe

    if run.can_hand_over and isinstance(safe.solver, ETDRK4) and run.has_stiff_source():
        safe = run.by(stiff_solver(request.problem))
    if isinstance(safe.solver, Rosenbrock) and run.is_large and not run.oscillates:
        safe = run.by(BDF(), fallback=safe)
    if run.is_linear and run.shift_and_invert_pays():
        return dataclasses.replace(given, solver=None, by_shift_and_invert=True, fallback=safe)
    if not run.can_hand_over:  # one solver is compiled, and no value is known
        return safe
    if run.is_linear and run.exponential_pays():
        return dataclasses.replace(given, solver=None, fallback=safe)
    if isinstance(safe.solver, BDF | Rosenbrock) and run.has_no_jacobian():
        return run.by(RKC(), fallback=safe)
    if run.is_large and not isinstance(safe.solver, ETDRK4 | diffrax.Tsit5) and run.is_mild():
        return run.by(diffrax.Tsit5(), fallback=safe, patience=_PATIENCE)
    return safe


class _Run:
    """What the rule asks of a request."""

    def __init__(
        self,
        request: SolveRequest,
        ts: Numbers,
        with_solver: Callable[[diffrax.AbstractSolver], Settings],
        may_skip_steps: bool,
        is_transformed: bool,
    ):
        self.request, self.ts = stop_gradient((request, on_host(ts)))
        self.settings, self.with_solver = request.settings, with_solver
        #: Whether a failure is seen in time for another solver to take over.
        self.can_hand_over = not is_transformed or (
            request.has_known_values and not is_traced(self.ts)
        )
        problem, settings = request.problem, request.settings
        self.known = known = joint_properties(problem.op)
        #: Whether the user has left the steps to us.
        self.is_free = (
            settings.is_default_solver
            and settings.is_adaptive
            and settings.controller is None
            and settings.max_steps >= _FEW_STEPS
            and settings.is_default_adjoint
        )
        self.is_large = unknowns(problem) > _FEW_UNKNOWNS
        is_complex = any(u.dtype.kind == "c" for u in jax.tree.leaves(problem.u0))
        #: Whether the spectrum may run along the imaginary axis, with no diffusion to damp it.
        self.oscillates = is_complex or known.is_skewed or (known.has_drift and not known.diffuses)
        is_plain = (
            request.functions.source is None and settings.event is None and request.mesh is None
        )
        #: Whether the solution is a function of a fixed, real, linear operator, applied to u0.
        self.is_linear = self.is_free and may_skip_steps and is_plain and not is_complex
        self.is_linear &= known.is_affine and not known.varies

    @functools.cached_property
    def stiffness(self) -> Stiffness:
        with unchecked(), np.errstate(all="ignore"):
            return on_host(stop_gradient(stiffness_of(self.request, self.ts)))

    def by(self, solver: diffrax.AbstractSolver | None, **changes: Any) -> Settings:
        """The settings with this solver."""
        settings = dataclasses.replace(self.settings, solver=solver)
        if solver is None:
            return settings
        if solver is not self.settings.solver and "RKC" in (settings.name, self.settings.name):
            # It alone has a default `rtol` of its own.
            settings = dataclasses.replace(self.with_solver(solver), is_default_solver=True)
        is_limited = is_explicit(solver) or isinstance(innermost(solver), RKC)
        if is_limited and settings.is_adaptive and has_fast_nodes(self.request.problem):
            changes["mass_scaling"] = self.stiffness.mass_scaling
        return dataclasses.replace(settings, **changes)

    def has_stiff_source(self) -> bool:
        """Whether `ETDRK4` should give way. `RKC` cannot take over waves or drifts."""
        has_waves = self.oscillates or self.known.has_drift
        if has_waves and isinstance(stiff_solver(self.request.problem), RKC):
            return False
        with unchecked(), np.errstate(all="ignore"):
            of_source, decays = stiffness_of_source(self.request, self.ts[-1])
        return bool(decays & (of_source > _STIFF_SOURCE))

    def exponential_pays(self) -> bool:
        """Whether a dense exponential or a series is both cheaper than steps and safe."""
        grid = self.request.problem.grid
        is_dense = grid.size <= MOST_DENSE
        if not is_dense and grid.axis_count == 1:  # its nodes are too close for a series
            return False
        most = _OUTPUTS_OF_A_MATRIX if is_dense else _OUTPUTS_OF_A_SERIES
        return len(self.ts) <= most and bool(self.stiffness.of_operators < _STIFFEST_EXPONENTIAL)

    def shift_and_invert_pays(self) -> bool:
        """Whether it does on one axis. It is safe for any stiffness, so it also serves `jit`."""
        problem, ts, rtol = self.request.problem, self.ts, on_host(self.settings.rtol)
        grid = problem.grid
        # Its tolerance would not serve a tail.
        if (
            grid.axis_count > 1
            or grid.outside.reaches_infinity
            or is_float32()
            or is_traced(ts, rtol)
        ):
            return False
        are_near = np.all((ts == 0) | (_RANGE_OF_ONE_SHIFT * ts >= ts[-1]))
        return (
            grid.size > (MOST_DENSE if self.can_hand_over else _FEWEST_FOR_A_SHIFT)
            and isinstance(stiff_solver(problem), Rosenbrock)
            and len(ts) <= _OUTPUTS_OF_A_MATRIX
            and bool(are_near & (rtol >= _TIGHTEST_FOR_A_SHIFT))
        )

    def has_no_jacobian(self) -> bool:
        """Whether the derivative of a user's operator is NaN. `RKC` takes differences instead."""
        parts = all_simple_parts(self.request.problem.op)
        if self.known.is_affine or self.oscillates or not any(map(is_users_own, parts)):
            return False
        return bool(np.isnan(self.stiffness.of_operators))

    def is_mild(self) -> bool:
        """Whether stability would cost an explicit solver few steps, and a high order pays."""
        is_tight = bool(self.settings.rtol < _TIGHT)
        return is_tight and not self.known.is_diagonal and bool(self.stiffness.once_slowed < _MILD)
