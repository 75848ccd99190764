"""The fastest growing modes about a steady or a periodic state."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._core.arrays import namespace, on_device, on_host, stop_gradient
from .._core.background import stoppable
from .._core.checks import finite, integer, scalar
from .._core.compilation import compiled
from .._core.progress import status_line
from .._core.systems import field_keys, field_label, from_fields, operator_list
from .._core.threads import one_blas_thread
from .._core.types import Fields, FunctionOrNodal, RealLike
from ..evolution.posing.probes import Functions, read_functions
from ..evolution.posing.problem import EvolutionProblem
from ..operators.base.compatibility import joint_properties
from ..operators.base.walls import carried_by
from ..results.modes import Stability
from ..results.stationary import SteadyState
from ..solvers.term import flatten
from ..spaces.monitor.checks import can_check
from ..steady.balance import Balance
from ..steady.complex_spectrum import Wanted, refuse_if_traced
from ..steady.continuum import Drifts, edge_of
from ..steady.leftmost import MAX_ITERATED
from ..steady.linearised import Linearised
from ..steady.moving_modes import with_derivatives
from ..steady.setting import (
    Setting,
    checked_real,
    has_a_matrix,
    is_tied_anywhere,
    steady_equation,
    varies_in_time,
)
from ..steady.spectra import NODES_PER_MODE
from .floquet import over_a_period
from .modes import Modes, Neutral, check_mode, common_order

#: A state whose terms leave more than this share of themselves is not steady.
_UNSTEADY = 1e-2


@stoppable
def stability(
    problem: EvolutionProblem,
    u: PyTree[FunctionOrNodal] | SteadyState,
    k: int = 1,
    period: RealLike | None = None,
    *,
    progress: bool = True,
) -> Stability:
    """The `k` fastest growing modes about a steady state `u`, of one field or of a system.

    With a `period`, the rates are Floquet's exponents of the periodic solution that starts from
    `u`. With memory, a mode of the rate r goes like E_α(r t^α), and so grows only if |arg r| <
    απ/2.

    Without a `period`, a simple rate and its function can be differentiated. The call cannot run
    under `jit` or `vmap`. If it takes more than ten seconds it says how far it has come, unless
    `progress` is false.

    Example:

    >>> op = fp.FractionalLaplacian(fp.IntervalGrid(100), s=0.5)
    >>> problem = fp.EvolutionProblem(op, np.zeros(100), lambda t, u, _: u * (2 - u))
    >>> modes = fp.stability(problem, problem.u0, k=2)
    >>> print(modes.rates.round(3), modes.is_stable)  # 2 less the eigenvalues
    [ 0.842 -0.755] False
    """
    problem = _starting_from(checked_real("stability", problem), u)
    unknowns = problem.grid.size * len(operator_list(problem.op))
    k = integer(
        "k", k, 1, min(MAX_ITERATED, max(1, unknowns // NODES_PER_MODE)), "Raise N for more."
    )
    functions = read_functions(problem, None)
    refuse_if_traced("`stability`", stop_gradient((problem, functions, period)))
    with one_blas_thread(unknowns), status_line("stability", progress):
        if period is None:
            linear, modes = _about_a_steady_state(problem, functions, k)
        else:
            linear, modes = (
                None,
                over_a_period(problem, functions, scalar("period", period, 0.0), k),
            )
    return _result(stop_gradient(problem), modes, linear, k)


def _starting_from(problem: EvolutionProblem, u: PyTree) -> EvolutionProblem:
    given, keys = u.u if isinstance(u, SteadyState) else u, field_keys(problem.op)
    if keys != [None] and field_keys(given) != keys:
        raise ValueError(f"`u` must have the same fields as the problem, {keys}.")
    fields = []
    for key in keys:
        name, field = field_label("u", key), given if key is None else given[key]
        field = problem.grid.checked_sample(name, field) if callable(field) else field
        if np.ndim(field) == 0:
            field = field + np.zeros(problem.grid.shape)
        fields.append(finite(name, problem.grid.checked_values(name, field, allow_complex=False)))
    return problem._starting_from(from_fields(keys, map(on_device, fields)))


def _about_a_steady_state(
    problem: EvolutionProblem, functions: Functions, k: int
) -> tuple[Linearised, Modes]:
    if varies_in_time(problem, functions):
        raise ValueError(
            "This problem changes in time, so it has no steady state. Give its `period`; or, to "
            "freeze it, pass `op.at(t)` and a source that does not use t."
        )
    known = stop_gradient(problem)
    is_dense, order = has_a_matrix(known), common_order(known.orders)
    setting = Setting.of(known, is_dense, is_tied_anywhere(problem, functions))
    equation = steady_equation(problem, functions, is_dense)
    balance = setting.pinned(stop_gradient(equation), known.u0)
    linear = _linearised(dataclasses.replace(balance, equation=equation), problem.u0)
    neutral = Neutral.of(balance)
    if joint_properties(problem.op).is_uniform:
        neutral = neutral.with_free_slopes(stop_gradient(linear))
    # With memory a slower mode may grow though the fastest does not.
    wanted = Wanted(k, past_zero=order < 1)
    modes = Modes.of(stop_gradient(linear), neutral, wanted, order, Drifts.of(known.op))
    if not (share := float(_imbalance(balance, on_device(modes.spectrum.scale)))) <= _UNSTEADY:
        raise ValueError(
            f"`u` is no steady state: op(u) and the source differ by {share:.1%} of their size. "
            "Pass `steady_state(problem).u`, with `u` as the guess; or give a `period`."
        )
    return linear, modes


@compiled
def _linearised(balance: Balance, u: Fields) -> Linearised:
    return balance.linearised(flatten(u), stop_gradient(balance).tolerance)


@compiled
def _imbalance(balance: Balance, scale: Array) -> Array:
    """What the terms leave, over their size. The nodes by a boundary and far out count little."""
    equation, grid = balance.equation.smoothed(1.0, balance.tolerance), balance.grid
    weights = jnp.minimum(grid.unit_weights(), 1.0) * jnp.asarray(grid.outside.cutoff()) ** 4
    parts = (
        equation(0.0, balance.u0, None),
        equation.source_alone()(0.0, balance.u0, None),
        balance.u0,
    )
    left, added, u = (sum((weights * abs(x)).sum() for x in jax.tree.leaves(y)) for y in parts)
    return jnp.where(left > 0, left / (added + scale * u), 0.0)


def _result(
    problem: EvolutionProblem, modes: Modes, linear: Linearised | None, k: int
) -> Stability:
    grid, found, is_neutral = problem.grid, modes.spectrum.first(k), modes.is_neutral[:k]
    carried = list(map(carried_by, operator_list(problem.op)))
    for j in np.flatnonzero(~modes.is_continuous[:k]) if can_check() else ():
        if not check_mode(grid, f"mode {j}", found.functions[j], carried):
            break
    values, functions = on_host(with_derivatives(linear, found))
    xp = namespace(values)
    rates = xp.where(is_neutral, 0, 0 - values)
    fields = (on_device(functions[:, j]) for j in range(functions.shape[1]))
    return Stability(
        rates=on_device(rates),
        functions=from_fields(field_keys(problem.op), fields),
        is_stable=modes.is_stable,
        is_neutral=is_neutral,
        is_continuous=modes.is_continuous[:k],
        continuum=0.0 - edge_of(modes.rates_far_away),
        grid=grid,
    )
