"""The default solver: that which is estimated to cost least. All is counted, and nothing timed.

Costs are in about microseconds of two cores, though only their ratios matter. The counts of steps
were fitted to `python benchmarks/default_solver.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import numpy as np
from jax import Array

from ..._core.arrays import magnitude, max_norm, namespace, on_host, stop_gradient
from ..._core.systems import operator_list
from ..._core.types import Number, Numbers
from ..._core.warnings import unchecked
from ...operators.base.compatibility import joint_properties
from ...solvers.base import innermost, is_explicit
from ...solvers.etdrk4 import ETDRK4
from ...solvers.rkc import RKC
from ...solvers.rosenbrock import Rosenbrock
from ...solvers.term import MassScaling
from ..posing.probes import source_rate
from .exact import MOST_DENSE, OUTPUTS_AT_ONCE
from .history import has_closed_form
from .integration import SolveRequest
from .settings import Settings, stiff_solver, unknowns

#: Up to so many unknowns a step of any solver costs about the same, and only their number matters.
_FEW_UNKNOWNS = 150
#: The decay of a source's fastest mode over the run, from which it pays to leave `ETDRK4`.
_STIFF_SOURCE = 750.0
#: Beyond this ∫ρ dt, rounding would blur an exponential.
_STIFFEST_EXPONENTIAL = 1e8
#: A cheaper solver hands over to the safe one once it has cost so many times what that should have.
_PATIENCE = 3.0
#: A `max_steps` below this was meant for the stiff solver.
_FEW_STEPS = 5000
#: Nodes by a boundary are fully slowed from this ∫ρ dt on, provided that `rtol` is this loose.
_SLOWED_FROM, _LOOSE = 20.0, 1e-5
_OVERHEAD = 40.0  # of a step


class Choice(NamedTuple):
    """The `candidates`, the first of them safe for any stiffness, and the index of the `best`."""

    candidates: list[Settings]
    best: Number

    def named(self, name: str) -> "Choice":
        """That of a run which is resumed, and has come so far with the solver of this name."""
        names = [settings.name for settings in self.candidates]
        return self._replace(best=names.index(name) if name in names else 0)

    def settings(self) -> Settings:
        """The best, once that is known. If it is on trial, the first is its fallback."""
        best = self.candidates[int(self.best)]
        return dataclasses.replace(best, fallback=self.candidates[0]) if best.is_on_trial else best


class _Stiffness(NamedTuple):
    """∫ρ dt over the run."""

    of_operators: Numbers
    of_the_rest: Numbers  # which `ETDRK4` takes explicitly
    of_source: Numbers
    source_decays: Numbers  # whether that is along the real axis


def choose(
    request: SolveRequest, ts: Array, with_solver: Callable[[Any], Settings], may_skip_steps: bool
) -> Choice:
    """The solvers that may serve a request. `with_solver` makes the settings for each."""
    settings, names = request.settings, _alternatives(request, may_skip_steps)
    if not request.time.is_local:  # only a closed form can take the place of its steps
        if "exact" not in names or not has_closed_form(request.problem, 1):
            return Choice([settings], 0)
        exact = dataclasses.replace(settings, solver=None, is_on_trial=True)
        return Choice([settings, exact], int(has_closed_form(request.problem, len(ts))))
    operators = filter(None, operator_list(request.problem.op))
    has_mass_scaling = settings.is_adaptive and any(
        x._boundary_rates() is not None for x in operators
    )
    if not (names or has_mass_scaling):
        return Choice([settings], 0)
    known, ts = stop_gradient((request, on_host(ts)))

    def settings_for(name: str) -> Settings:
        if name == "exact":
            return dataclasses.replace(settings, solver=None, is_on_trial=True)
        solver = {"Tsit5": diffrax.Tsit5, "RKC": RKC, "Rosenbrock": Rosenbrock}[name]()
        if "RKC" not in (name, settings.name):  # which alone has a default `rtol` of its own
            return dataclasses.replace(settings, solver=solver)
        return dataclasses.replace(with_solver(solver), is_default_solver=True)

    with unchecked(), np.errstate(all="ignore"):
        stiffness = _stiffness(known, ts[-1])
        mass_scaling, boundary_factors = _mass_scaling(known, stiffness, ts)
        candidates = [settings, *map(settings_for, names)]
        model = _Model(known, stiffness, len(ts), boundary_factors)
        costs = [model.cost(x) for x in candidates] if names else [0.0]
    xp = namespace(costs)
    costs = xp.nan_to_num(xp.array(costs), nan=np.inf, posinf=np.inf)
    for k, candidate in enumerate(candidates):
        # Beside `ETDRK4`, `RKC` is itself the safer one.
        is_risky = candidate.name == "Tsit5" or isinstance(settings.solver, Rosenbrock)
        if k and is_risky and _has_explicit_steps(candidate):
            step = model.step_of_tsit5 if candidate.name == "Tsit5" else model.rkc(candidate)[1]
            steps = xp.minimum(100 + _PATIENCE * xp.nan_to_num(costs[0] / step), _FEW_STEPS * 200)
            candidate = dataclasses.replace(candidate, is_on_trial=True, patience=steps.astype(int))
        if _has_explicit_steps(candidate):
            candidate = dataclasses.replace(candidate, mass_scaling=mass_scaling)
        candidates[k] = candidate
    return Choice(candidates, costs.argmin())


def _has_explicit_steps(settings: Settings) -> bool:
    solver = settings.solver
    return solver is not None and (is_explicit(solver) or isinstance(innermost(solver), RKC))


def _alternatives(request: SolveRequest, may_skip_steps: bool) -> list[str]:
    """The solvers that could beat the safe one, going by the structure of the problem alone."""
    problem, settings, source = request.problem, request.settings, request.functions.source
    is_free = settings.is_default_solver and settings.is_adaptive and settings.controller is None
    if not is_free or settings.max_steps < _FEW_STEPS or not settings.is_default_adjoint:
        return []
    known, is_large = joint_properties(problem.op), unknowns(problem) > _FEW_UNKNOWNS
    is_complex = any(u.dtype.kind == "c" for u in jax.tree.leaves(problem.u0))
    has_waves, names = is_complex or known.is_skewed or known.has_drift, []
    if isinstance(settings.solver, ETDRK4):
        stiff = type(stiff_solver(problem)).__name__
        if source is not None and source.reads_state and not (has_waves and stiff == "RKC"):
            names.append(stiff)
    elif is_large and isinstance(settings.solver, Rosenbrock) and not has_waves:
        names.append("RKC")
    if is_large and settings.name != "Tsit5" and not is_complex:
        names.append("Tsit5")
    may_skip_steps &= source is None and settings.event is None and request.mesh is None
    may_skip_steps &= not known.varies
    if may_skip_steps and known.is_affine and not is_complex:
        names.append("exact")
    return names


def _stiffness(request: SolveRequest, duration: Numbers) -> _Stiffness:
    problem, (source, args, _) = request.problem, request.functions
    whole: list[Number] = [0 * duration]
    rest = whole.copy()
    is_diagonal = joint_properties(problem.op).is_diagonal and unknowns(problem) <= _FEW_UNKNOWNS
    for op, u in zip(operator_list(problem.op), jax.tree.leaves(on_host(problem.u0)), strict=True):
        terms = [] if op is None or is_diagonal else op._terms()
        parts = [abs(1 if c is None else on_host(c)) * x._stiffness(u, duration) for c, x in terms]
        whole.append(sum(parts))
        pairs = zip(parts, terms, strict=True)
        rest.append(sum(part for part, (_, x) in pairs if not x._properties.is_diagonal))
    size, real_part = 0 * duration, 0 * duration
    if source is not None and source.reads_state and not source.calls_back:
        size, real_part = on_host(source_rate(source, args, 0 * duration, problem.u0))
    xp = namespace(whole, rest, size)
    decays = magnitude(real_part) > 0.5 * size
    return _Stiffness(xp.array(whole).max(), xp.array(rest).max(), size * duration, decays)


def _mass_scaling(
    request: SolveRequest, stiffness: _Stiffness, ts: Numbers
) -> tuple[MassScaling | None, tuple[Number, Number]]:
    """That of the nodes by a boundary; and by how much they raise ρ, without it and with it.

    They are left alone if the source is anything like as fast as they are.
    """
    problem, source = request.problem, request.functions.source
    factors: list[Any] = [
        None if op is None else op._boundary_rates() for op in operator_list(problem.op)
    ]
    if all(x is None for x in factors):
        return None, (1.0, 1.0)
    xp = namespace(factors, stiffness, ts, request.settings.rtol)
    largest = xp.array([x.max() for x in factors if x is not None]).max()
    if len(factors) > 1 or (source is not None and source.may_read_time):
        return None, (largest, largest)
    own = stiffness.of_operators
    is_allowed = (
        (request.settings.rtol >= _LOOSE) & (100 * stiffness.of_source < own) & (own < np.inf)
    )
    pace = xp.where(is_allowed, own / (_SLOWED_FROM * ts[-1]), 0.0)
    return MassScaling(factors[0], pace), (largest, xp.where(is_allowed, 1.0, largest))


def _share_of_atol(request: SolveRequest) -> Number:
    """The user's `atol` over the size of u0, by which it loosens `rtol`."""
    atols, fields = on_host((request.settings.atols, jax.tree.leaves(request.problem.u0)))
    if any(atol is None for atol in atols):
        return 0.0
    xp, peaks = namespace(atols, fields), [max_norm(u) for u in fields]
    shares = [xp.where(x > 0, atol.min() / x, 0.0) for atol, x in zip(atols, peaks, strict=True)]
    return xp.minimum(xp.array(shares).min(), 1.0)


class _Model:
    """What a run costs with each solver."""

    def __init__(
        self,
        request: SolveRequest,
        stiffness: _Stiffness,
        outputs: int,
        boundary_factors: tuple[Any, Any],
    ):
        problem, self.stiffness, self.boundary_factors = (
            request.problem,
            stiffness,
            boundary_factors,
        )
        grid, self.known, self.outputs = problem.grid, joint_properties(problem.op), outputs
        self.nodes, self.size = grid.size, unknowns(problem)
        self.evaluation = 10 + max(self.known.work, grid.work_per_node() * self.size)
        self.step_of_tsit5 = 6 * self.evaluation + _OVERHEAD
        # Below p = 2 every solver needs more steps.
        self.roughness = 1 + 3 * namespace(p := self.known.least_p).maximum(2 - p, 0)
        self.safe = request.settings.name
        self.of_atol = _share_of_atol(request)

    def cost(self, settings: Settings) -> Numbers:
        """That of the whole run."""
        own, rest, of_source, decays = self.stiffness
        rtol, E, M = self._tolerance(settings), self.evaluation, self.size
        xp, S = (
            namespace(self.stiffness, rtol, self.boundary_factors),
            own * self.boundary_factors[1] + of_source,
        )
        if settings.name == "exact":
            return self._of_exponential(own * self.boundary_factors[0])
        if settings.name == "Tsit5":
            return (self.roughness**3 * (4 + 0.4 * rtol**-0.2) + S / 3.3) * self.step_of_tsit5
        if settings.name == "ETDRK4":
            return (0.5 * rtol ** (-1 / 3) + (rest + of_source) / 2.5) * 7 * E
        if settings.name == "RKC":
            steps, step = self.rkc(settings)
            cost = steps * step
        else:
            step = (
                _OVERHEAD + 6 * E + (0.012 if self.known.is_affine else 0.03) * M**2 + 2e-5 * M**3
            )
            cost = self.roughness * (6 + 0.45 * rtol**-0.25) * step
        if self.safe == "ETDRK4":
            return xp.where(decays & (of_source > _STIFF_SOURCE), cost, np.inf)
        return xp.minimum(cost, 1e30)

    def rkc(self, settings: Settings) -> tuple[Numbers, Number]:
        """The number of its steps, and the cost of each."""
        S = self.stiffness.of_operators * self.boundary_factors[1] + self.stiffness.of_source
        steps = self.roughness * 0.8 * self._tolerance(settings) ** (-1 / 3)
        stages = 2 + (4 + 1.85 * S / steps) ** 0.5
        return steps, stages * (self.evaluation + 5) + _OVERHEAD

    def _tolerance(self, settings: Settings) -> Numbers:
        return on_host(stop_gradient(settings.rtol)) + self.of_atol

    def _of_exponential(self, S: Numbers) -> Numbers:
        xp, count = namespace(S), self.outputs
        if self.nodes <= MOST_DENSE:
            products = (11 + xp.log2(1 + S)) * -(-count // OUTPUTS_AT_ONCE)
            cost = products * 3e-5 * self.size * self.nodes**2
        else:
            cost = (50 * count + 10 * xp.sqrt(S * count)) * self.evaluation
            cost += (self.known.has_drift or self.known.is_skewed) * 2 * S * self.evaluation
        # It has no error either, which is worth as much again.
        return xp.where(S < _STIFFEST_EXPONENTIAL, cost / 2, np.inf)
